"""An estimator that gives a target at every step of one series."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from diagres import _checks
from diagres._arrays import by_name
from diagres._engine.blocked import fit_by_stretches
from diagres._modules import Device
from diagres._types import Array
from diagres.estimators.common import Alpha, RandomState, seed_from
from diagres.features import Mixed
from diagres.models import ESN
from diagres.reservoirs import DiagonalReservoir


class _Design(NamedTuple):
    radius: float
    gain: float  # of the tanh features; at a low one they are nearly linear
    handicap: float = 1.0  # on its mean squared error: a small trial flatters a short memory


# Smooth dynamics that are fully observed; measured signals; long, nearly linear memory.
_DESIGNS = (_Design(0.1, 0.5, 2.0), _Design(0.9, 0.5), _Design(0.97, 0.05))
_MAX_UNITS, _TRIAL_UNITS, _TRIAL_STEPS, _MAX_WASHOUT = 1000, 200, 10_000, 200


class ESNRegressor(RegressorMixin, BaseEstimator):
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
        self.units, self.spectral_radius, self.alpha = units, spectral_radius, alpha
        self.washout, self.follows_training = washout, follows_training
        self.device, self.random_state = device, random_state

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on the inputs ``X`` and the targets ``y``, (time,) or (time, outputs)."""
        x, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        columns, steps = targets.reshape(len(x), -1).astype(np.float64), len(x)
        washout = _given("washout", self.washout, min(_MAX_WASHOUT, steps // 10), 0)
        if washout > steps - 2:
            raise ValueError(f"washout must leave two of the {steps} steps, got {washout}")
        units = _given("units", self.units, min(_MAX_UNITS, max(10, steps // 5)), 1)
        seed = seed_from(self.random_state)

        def fitted(design: _Design, units: int, stop: int) -> tuple[ESN, Tensor, Tensor]:
            model = self._build(design, units, x.shape[1], columns.shape[1], seed)
            return model, *fit_by_stretches(model._network, x[:stop], columns[:stop], washout)

        def trial(design: _Design) -> float:
            errors = fitted(design, min(units, _TRIAL_UNITS), washout + _TRIAL_STEPS)[2]
            return design.handicap * float(errors.mean())

        if self.spectral_radius == "auto":
            design = min(_DESIGNS, key=trial)
        else:
            design = _Design(_checks.number("spectral_radius", self.spectral_radius, 0, 1), 0.5)
        self.model_, alphas, _ = fitted(design, units, steps)
        self.alpha_, self.washout_ = alphas.numpy(force=True), washout
        self.spectral_radius_, self._is_flat = design.radius, targets.ndim == 1
        self._final = self.model_.predict(x, return_state=True)[1]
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
        x, cold = self._read(X), 0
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
        names, width = getattr(self, "feature_names_in_", None), self.model_.output_size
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
        return validate_data(self, X, dtype=np.float64, reset=False)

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
