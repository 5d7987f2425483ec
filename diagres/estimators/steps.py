"""An estimator that gives a target at every step of one series."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from diagres import _checks
from diagres._arrays import by_name
from diagres._engine.blocked import fit_by_stretches
from diagres._modules import Device
from diagres._types import Array
from diagres.estimators.common import Alpha, RandomState, ScoresTensors, on_host, seed_from
from diagres.features import Mixed
from diagres.models import ESN
from diagres.reservoirs import DiagonalReservoir


class _Design(NamedTuple):
    radius: float
    gain: float  # of the tanh features; at a low one they are nearly linear
    handicap: float = 1.0  # on its mean squared error: a small trial flatters a short memory


# Smooth dynamics that are fully observed; measured signals; long, nearly linear memory.
_DESIGNS = (_Design(0.1, 0.5, 2.0), _Design(0.9, 0.5), _Design(0.97, 0.05))
_GIVEN_RADIUS_GAIN = 0.5  # the default of the features, for a radius that the user chose
# The automatic size keeps several steps for each weight, up to where a fit takes some ten seconds.
_STEPS_PER_UNIT = 5
_MIN_UNITS = 10
_MAX_UNITS = 1000
# The designs are compared at a size at which all the trials cost less than the fit itself.
_TRIAL_UNITS = 200
_TRIAL_STEPS = 10_000
# The automatic washout spends a tenth of the data, up to where 0.97 has decayed to 0.2%.
_STEPS_PER_WASHOUT_STEP = 10
_MAX_WASHOUT = 200


class ESNRegressor(ScoresTensors, RegressorMixin, BaseEstimator):
    """An echo state network for rows in time order: ``X`` is (time, features).

    It scales the data, tries a few reservoirs at a small size, and fits the best in float64. The
    reservoir and each output's alpha are chosen on four stretches that are held out in turn.

    Args:
        units: of the reservoir; "auto" is one for five steps, up to 1000.
        spectral_radius: nearer 1 remembers longer; "auto" tries 0.1, 0.9 and 0.97.
        alpha: the penalty, or a sequence or "auto" to choose from.
        washout: first steps that only warm the reservoir up; "auto" is a tenth, up to 200.
        follows_training: `predict` starts where the training data ended, as suits the folds of
            ``TimeSeriesSplit``.
        device: to work on. It needs float64.
        random_state: an integer or a NumPy ``RandomState``; None follows NumPy's global one.

    Attributes:
        model_: the fitted `diagres.ESN`, which `diagres.save` can write.
        alpha_: each output's penalty.
        spectral_radius_: the radius that was used.
        washout_: the washout that was used.

    Examples:
        >>> wave = np.sin(0.2 * np.arange(600))[:, None]
        >>> model = ESNRegressor(random_state=0).fit(wave[:499], wave[1:500])
        >>> bool(np.abs(model.generate(wave[:500], 100) - wave[500:]).max() < 1e-3)
        True
    """

    def __init__(
        self,
        units: int | str = "auto",
        spectral_radius: float | str = "auto",
        alpha: Alpha = "auto",
        washout: int | str = "auto",
        *,
        follows_training: bool = False,
        device: Device = "cpu",
        random_state: RandomState = None,
    ) -> None:
        self.units = units
        self.spectral_radius = spectral_radius
        self.alpha = alpha
        self.washout = washout
        self.follows_training = follows_training
        self.device = device
        self.random_state = random_state

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on the inputs ``X`` and the targets ``y``, (time,) or (time, outputs)."""
        x, targets = validate_data(
            self,
            on_host(X),
            on_host(y),
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=2,
        )
        columns = targets.reshape(len(x), -1).astype(np.float64)
        washout = self._washout_for(len(x))
        units = self._units_for(len(x))
        seed = seed_from(self.random_state)

        design = self._choose_design(x, columns, washout, units, seed)
        model = self._build(design, units, x.shape[1], columns.shape[1], seed)
        alphas, _ = fit_by_stretches(model._network, x, columns, washout)

        self.model_ = model
        self.alpha_ = alphas.numpy(force=True)
        self.washout_ = washout
        self.spectral_radius_ = design.radius
        self._is_flat = targets.ndim == 1
        self._final = model.predict(x, return_state=True)[1]
        self._range = columns.min(0), columns.max(0)
        return self

    def predict(self, X: Array, prefix: Array | None = None) -> ndarray:
        """Predict at every step.

        Args:
            X: (time, features).
            prefix: the inputs just before ``X``, for a warm start. A cold start takes the first row
                to have held forever, and keeps the washout's outputs within the targets' range.

        Returns:
            (time,) or (time, outputs), as ``y`` was.
        """
        check_is_fitted(self, "model_")
        x = self._read(X)
        cold = 0  # steps of the washout that no prefix has covered
        if prefix is None and self.follows_training:
            outputs = self.model_.predict(x, self._final)
        else:
            before = x[:0] if prefix is None else self._read(prefix)
            cold = max(0, self.washout_ - len(before))
            held = np.repeat(np.concatenate([before[:1], x[:1]])[:1], cold, 0)
            outputs = self.model_.predict(x, prefix=np.concatenate([held, before]))
        result = outputs.numpy(force=True)
        result[:cold] = result[:cold].clip(*self._range)
        return result[:, 0] if self._is_flat else result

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

    def _read(self, X: Array) -> ndarray:
        return validate_data(self, on_host(X), dtype=np.float64, reset=False)

    def _washout_for(self, steps: int) -> int:
        automatic = min(_MAX_WASHOUT, steps // _STEPS_PER_WASHOUT_STEP)
        washout = _given("washout", self.washout, automatic, 0)
        if washout > steps - 2:
            raise ValueError(f"washout must leave two of the {steps} steps, got {washout}")
        return washout

    def _units_for(self, steps: int) -> int:
        automatic = min(_MAX_UNITS, max(_MIN_UNITS, steps // _STEPS_PER_UNIT))
        return _given("units", self.units, automatic, 1)

    def _choose_design(
        self, inputs: ndarray, targets: ndarray, washout: int, units: int, seed: int
    ) -> _Design:
        """Take the user's radius, or the design that does best in a small trial."""
        if self.spectral_radius != "auto":
            radius = _checks.number("spectral_radius", self.spectral_radius, 0, 1)
            return _Design(radius, _GIVEN_RADIUS_GAIN)
        stop = washout + _TRIAL_STEPS
        trial_units = min(units, _TRIAL_UNITS)

        def held_out_error(design: _Design) -> float:
            model = self._build(design, trial_units, inputs.shape[1], targets.shape[1], seed)
            _, errors = fit_by_stretches(model._network, inputs[:stop], targets[:stop], washout)
            return design.handicap * float(errors.mean())

        return min(_DESIGNS, key=held_out_error)

    def _build(self, design: _Design, units: int, inputs: int, outputs: int, seed: int) -> ESN:
        reservoir = DiagonalReservoir(
            inputs,
            units,
            spectral_radius=design.radius,
            input_scaling=1 / math.sqrt(inputs),
            seed=seed,
            device=self.device,
            dtype=torch.float64,
        )
        features = Mixed(units, design.gain, seed=seed, dtype=torch.float64)
        return ESN(
            reservoir, outputs, features, self.alpha, "qr", readout_input=True, standardize=True
        )


def _given(name: str, value: int | str, automatic: int, minimum: int) -> int:
    return automatic if value == "auto" else _checks.integer(name, value, minimum)
