"""An estimator that gives a target at every step of a series."""

from typing import Self

import numpy as np
from numpy import ndarray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from diagres import _checks
from diagres._arrays import by_name
from diagres._modules import Device
from diagres._types import Array, Data
from diagres._warnings import DataWarning, warn
from diagres.estimators._designs import Builder, Design
from diagres.estimators._readings import wildest
from diagres.estimators._search import Fitted, Search
from diagres.estimators._series import Series, as_several, has_target, one_for_each
from diagres.estimators.common import Alpha, RandomState, on_host, seed_from, unmasked
from diagres.ops import backends
from diagres.readouts.policy import given_alphas

# The automatic size keeps several steps for each weight, up to where a fit takes some ten seconds.
_STEPS_PER_UNIT = 5
_MIN_UNITS = 10
_MAX_UNITS = 1000
# A reading this many times as far out as all the rest begins to harm a fit of a few thousand steps.
_WILD_GAP = 5.0


class ESNRegressor(RegressorMixin, BaseEstimator):
    """An echo state network for rows in time order: ``X`` is (time, features), or a list of such.

    It scales the data, tries some reservoirs at a small size, and fits the best in float64. The
    reservoir and each output's alpha are chosen on four stretches that are held out in turn. If
    the target is the next input, settings that last longer in free runs are taken instead.

    If both ``spectral_radius`` and ``alpha`` are given, no reservoirs are tried. Then "auto" is
    0.5 for ``gain``, and 1 for ``leak_rate`` and ``depth``.

    Args:
        units: of the reservoir; "auto" is one for five steps, up to 1000.
        spectral_radius: nearer 1 remembers longer; "auto" tries from 0 to 0.97.
        alpha: the penalty, or a sequence or "auto" to choose from.
        washout: first steps that only warm the reservoir up; "auto" is a tenth, up to 200 divided
            by the leak rate.
        gain: how hard the tanh is driven, so how nonlinear the model is; "auto" tries 0.05 to 2.
        leak_rate: below 1, slows the reservoir down; "auto" tries down to 0.02.
        depth: 1 is a `DiagonalReservoir` with "mixed" features, and more is a `CascadeReservoir`
            of so many layers; "auto" tries 1 and 2.
        follows_training: `predict` starts where the training data ended, as suits the folds of
            ``TimeSeriesSplit``.
        device: to work on. It needs float64.
        random_state: an integer or a NumPy ``RandomState``; None follows NumPy's global one.

    Attributes:
        model_: the fitted `diagres.ESN`, which `diagres.save` can write.
        alpha_: each output's penalty.
        spectral_radius_: the radius that was used.
        gain_: the gain that was used.
        leak_rate_: the leak rate that was used.
        depth_: the depth that was used.
        washout_: the washout that was used.

    Examples:
        >>> wave = np.sin(0.2 * np.arange(600))[:, None]
        >>> model = ESNRegressor(random_state=0).fit(wave[:499], wave[1:500])
        >>> bool(np.abs(model.generate(wave[:500], 100) - wave[500:]).max() < 1e-3)
        True
    """

    # For pickles that were written before these existed.
    gain: float | str = "auto"
    leak_rate: float | str = "auto"
    depth: int | str = "auto"

    def __init__(
        self,
        units: int | str = "auto",
        spectral_radius: float | str = "auto",
        alpha: Alpha = "auto",
        washout: int | str = "auto",
        *,
        gain: float | str = "auto",
        leak_rate: float | str = "auto",
        depth: int | str = "auto",
        follows_training: bool = False,
        device: Device = "cpu",
        random_state: RandomState = None,
    ) -> None:
        self.units = units
        self.spectral_radius = spectral_radius
        self.alpha = alpha
        self.washout = washout
        self.gain = gain
        self.leak_rate = leak_rate
        self.depth = depth
        self.follows_training = follows_training
        self.device = device
        self.random_state = random_state

    def fit(self, X: Data, y: Data) -> Self:
        """Fit on one series, or on several.

        Args:
            X: (time, features), (sequences, time, features), or a list of sequences of any lengths.
            y: (time,) or (time, outputs) for each sequence. A step with a NaN has no target.
        """
        series, is_flat = self._read_training(X, y)
        self._warn_if_wild(series)
        units = self._units_for(series)
        with backends.job(units * sum(map(len, series.inputs))):
            fitted = self._fit_model(series, units)
            self._final = fitted.model.predict(series.inputs, return_state=True)[1]
        self.model_ = fitted.model
        self.alpha_ = fitted.alphas
        self.washout_ = fitted.washout
        self.spectral_radius_ = fitted.design.spectral_radius
        self.gain_ = fitted.design.gain
        self.leak_rate_ = fitted.design.leak_rate
        self.depth_ = fitted.design.depth
        self._is_flat = is_flat
        targets = np.concatenate(series.targets)
        self._range = np.nanmin(targets, 0), np.nanmax(targets, 0)
        return self

    def predict(self, X: Data, prefix: Data | None = None) -> ndarray | list[ndarray]:
        """Predict at every step.

        Args:
            X: in any form that `fit` takes.
            prefix: the inputs just before ``X``, in its form, for a warm start. A cold start takes
                the first row to have held forever, and keeps the washout's outputs within the
                targets' range.

        Returns:
            (time,) or (time, outputs), as ``y`` was; for several sequences, a list or an array of
            those, as ``X`` is.
        """
        check_is_fitted(self, "model_")
        several = as_several(X)
        inputs = [self._read(x) for x in several or [X]]
        if prefix is not None:
            prefixes = one_for_each("prefix", prefix, len(inputs)) if several else [prefix]
            outputs = list(map(self._predict_after, inputs, map(self._read, prefixes)))
        elif self.follows_training:
            continued = self.model_.predict(inputs, self._ends_of_training(len(inputs)))
            outputs = [part.numpy(force=True) for part in continued]
        else:
            outputs = [self._predict_after(x, x[:0]) for x in inputs]
        if self._is_flat:
            outputs = [part[:, 0] for part in outputs]
        if not several:
            return outputs[0]
        return np.stack(outputs) if getattr(X, "ndim", 0) == 3 else outputs

    def score(self, X: Data, y: Data, sample_weight: Data | None = None) -> float:
        """Return the R² of the predictions for ``X``, over the steps at which ``y`` has a target.

        Args:
            sample_weight: (time,) for each sequence.
        """
        several = as_several(X)

        def joined(name: str, values: Data) -> ndarray:
            parts = one_for_each(name, values, len(several)) if several else [values]
            return np.concatenate([_read_targets(part) for part in parts])

        predictions = joined("the predictions", self.predict(X))
        targets = joined("y", y)
        weights = None if sample_weight is None else joined("sample_weight", sample_weight)
        check_consistent_length(targets, predictions, weights)
        known = has_target(targets.reshape(len(targets), -1))
        weights = None if weights is None else weights[known]
        return r2_score(targets[known], predictions[known], sample_weight=weights)

    def generate(self, prefix: Array, steps: int, known: Array | None = None) -> ndarray:
        """Continue a series, if ``y`` was the next row of ``X``, or of its first columns.

        Args:
            prefix: the series so far, shaped like ``y``.
            steps: how many to add.
            known: the other columns of ``X``, over the prefix and the future.

        Returns:
            (steps,) or (steps, outputs), as ``y`` was.
        """
        check_is_fitted(self, "model_")
        names = getattr(self, "feature_names_in_", None)
        width = self.model_.output_size
        if names is not None:
            prefix = by_name("prefix", prefix, list(names[:width]))
            known = by_name("known", known, list(names[width:]))
        future = self.model_.generate(prefix, steps, known=known).numpy(force=True)
        return future[..., 0] if self._is_flat else future

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit_model(self, series: Series, units: int) -> Fitted:
        varies = series.varying_inputs()
        given = self._given_design()
        outputs = series.targets[0].shape[1]
        seed = seed_from(self.random_state)
        builder = Builder(varies, outputs, self.alpha, given, seed, self.device)
        search = Search(builder, series, units, self._given_washout(series))
        if "spectral_radius" in given and given_alphas(self.alpha) is not None:
            fitted, _ = search.fit(builder.overridden(Design(given["spectral_radius"])))
        else:
            fitted = search.best()
        # Rounding may have left a constant column some weight in the readout.
        _, from_inputs, _ = fitted.model._wiring.split_weight(fitted.model.readout.weight)
        from_inputs[np.flatnonzero(~varies).tolist()] = 0
        return fitted

    def _read(self, X: Data, *, reset: bool = False, min_steps: int = 1) -> ndarray:
        values = unmasked(on_host(X))
        return validate_data(
            self, values, dtype=np.float64, reset=reset, ensure_min_samples=min_steps
        )

    def _read_training(self, X: Data, y: Data) -> tuple[Series, bool]:
        """Return the data, and whether the targets were vectors."""
        if y is None:
            raise ValueError("ESNRegressor requires y to be passed, but the target y is None")
        if several := as_several(X):
            inputs = [self._read(x, reset=index == 0) for index, x in enumerate(several)]
            targets = [_read_targets(part) for part in one_for_each("y", y, len(inputs))]
        else:
            inputs = [self._read(X, reset=True, min_steps=2)]
            targets = [_read_targets(y)]
        for pair in zip(inputs, targets, strict=True):
            check_consistent_length(*pair)
        series = Series(inputs, [part.reshape(len(part), -1) for part in targets])
        if len(widths := {part.shape[1] for part in series.targets}) > 1:
            raise ValueError(f"y must have the same columns in each sequence, got {sorted(widths)}")
        if (count := series.count_targets()) < 2:
            raise ValueError(f"y must have at least two steps with no NaN, got {count}")
        return series, targets[0].ndim == 1

    def _warn_if_wild(self, series: Series) -> None:
        for name, sequences, advice in [
            ("X", series.inputs, "replace or clip it"),
            ("y", series.targets, "make it NaN to leave that step out"),
        ]:
            if (reading := wildest(sequences, _WILD_GAP)) is None:
                continue
            names = getattr(self, "feature_names_in_", None) if name == "X" else None
            column = reading.column if names is None else repr(names[reading.column])
            place = f"column {column}, row {reading.step}"
            if len(sequences) > 1:
                place += f" of sequence {reading.sequence}"
            warn(DataWarning, f"{reading.describe(name, place)}; if it is a fault, {advice}")
            return  # the next inputs, as targets, would only say it again

    def _given_design(self) -> dict[str, float]:
        given: dict[str, float] = {}
        if self.spectral_radius != "auto":
            given["spectral_radius"] = _checks.number("spectral_radius", self.spectral_radius, 0, 1)
        if self.gain != "auto":
            given["gain"] = _checks.number("gain", self.gain, above=True)
        if self.leak_rate != "auto":
            given["leak_rate"] = _checks.number("leak_rate", self.leak_rate, 0, 1, above=True)
        if self.depth != "auto":
            given["depth"] = _checks.integer("depth", self.depth)
        return given

    def _given_washout(self, series: Series) -> int | None:
        if self.washout == "auto":
            return None
        washout = _checks.integer("washout", self.washout, 0)
        if series.count_targets(washout) < 2:
            steps = series.count_targets()
            raise ValueError(f"washout must leave two of the {steps} steps, got {washout}")
        return washout

    def _units_for(self, series: Series) -> int:
        if self.units == "auto":
            return min(_MAX_UNITS, max(_MIN_UNITS, series.count_targets() // _STEPS_PER_UNIT))
        return _checks.integer("units", self.units)

    def _predict_after(self, inputs: ndarray, before: ndarray) -> ndarray:
        cold = max(0, self.washout_ - len(before))  # steps of the washout that no prefix covers
        held = np.repeat(np.concatenate([before[:1], inputs[:1]])[:1], cold, 0)
        outputs = self.model_.predict(inputs, prefix=np.concatenate([held, before]))
        result = outputs.numpy(force=True)
        result[:cold] = result[:cold].clip(*self._range)
        return result

    def _ends_of_training(self, sequences: int) -> Tensor:
        """The state that each of so many sequences goes on from."""
        ends = self._final.reshape(-1, self.model_.state_size)
        if len(ends) not in (1, sequences):
            raise ValueError(
                f"with follows_training, X must continue each of the {len(ends)} training "
                f"sequences, got {sequences}; or pass prefix"
            )
        return ends.expand(sequences, -1)


def _read_targets(y: Data) -> ndarray:
    return check_array(
        unmasked(on_host(y)),
        dtype=np.float64,
        ensure_2d=False,
        ensure_all_finite="allow-nan",
        input_name="y",
    )
