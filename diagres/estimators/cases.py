"""Estimators that give one answer for each whole sequence."""

import hashlib
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from scipy import optimize, special
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, assert_all_finite, check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from diagres._arrays import column_names, real_array
from diagres._engine.sequences import unboxed
from diagres._modules import Device
from diagres._types import Array, Data
from diagres.estimators import _case_forms as forms
from diagres.estimators._case_forms import Cases
from diagres.estimators.common import (
    Alpha,
    RandomState,
    ScoresTensors,
    on_host,
    seed_from,
    unmasked,
)
from diagres.models.multiscale import MultiScaleFeatures, case_weights
from diagres.readouts.policy import given_alphas
from diagres.readouts.selection import LeaveOneOut

# The alphas to try. For features of unit variance, they are multiples of the features' number.
_CLASS_ALPHAS = np.logspace(-4, 1, 11)
_REAL_ALPHAS = np.logspace(-6, 3, 19)
# When no case has another of its class to be predicted from, nothing can be tuned. The alpha is
# then near the middle of its range, and the softmax's factor a cautious one for scores of ±1.
_BLIND_ALPHA = 0.01
_BLIND_SHARPNESS = 2.0
_LOG_SHARPNESS_RANGE = (-4, 6)  # from probabilities that are all but equal to all but certain


class _Pooled(BaseEstimator):
    mixtures: int
    channels_first: bool
    device: Device
    random_state: RandomState
    _has_channel_names = False  # whether `feature_names_in_` came from a list of frames

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _read(self, X: Data, *, reset: bool) -> Cases:
        """Check ``X`` against the fitted data, or with ``reset`` make it the fitted data."""
        X = on_host(unboxed(X))
        if forms.is_nested(X):
            X = [case.T if self.channels_first else case for case in forms.unnested(X)]
        is_list = isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) > 0
        items = list(X) if is_list else []
        # A fit on sequences of one shape is a fit on an array, whose length scikit-learn remembers.
        is_array = not is_list or (reset and len({np.shape(item) for item in items}) == 1)
        cases = self._read_array(X, reset) if is_array else self._read_list(items, reset)
        self._check_channel_names(items, reset)
        return forms.without_padding(cases)

    def _read_array(self, X: Data, reset: bool) -> ndarray:
        array = check_array(
            unmasked(X),
            allow_nd=True,
            ensure_all_finite="allow-nan",
            estimator=self,
            input_name="X",
        )
        # With channels, the module checks their number, and any length will do. A single frame's
        # columns are steps, which cannot be compared with the names of channels.
        if reset or array.ndim == 2:
            has_step_names = hasattr(X, "columns") and (reset or not self._has_channel_names)
            validate_data(self, X if has_step_names else array, reset=reset, skip_check_array=True)
        elif self._has_channel_names:
            self._check_columns(array, reset=False)
        if array.ndim == 2:
            return array[..., None]
        return array.swapaxes(1, 2) if self.channels_first else array

    def _read_list(self, items: list[Array], reset: bool) -> list[ndarray]:
        if reset:  # there is no one length to remember
            for name in {"n_features_in_", "feature_names_in_"} & vars(self).keys():
                delattr(self, name)
        arrays = [np.asarray(real_array("X", item)) for item in items]
        return [x[:, None] if x.ndim == 1 else self._time_first(x) for x in arrays]

    def _check_channel_names(self, items: list[Array], reset: bool) -> None:
        """Hold a list of frames to scikit-learn's rule: the fitted names, in the fitted order."""
        if not (reset or self._has_channel_names):
            return
        by_names = {}  # one sequence for each set of names is enough
        for item in items:
            frame = self._time_first(item) if hasattr(item, "columns") else item
            by_names[tuple(column_names(frame) or ())] = frame
        if reset:
            by_names.pop((), None)
            self._has_channel_names = bool(by_names)
        for index, (names, frame) in enumerate(by_names.items()):
            self._check_columns(frame if names else np.asarray(frame), reset=reset and index == 0)

    def _check_columns(self, values: Array, *, reset: bool) -> None:
        """Apply scikit-learn's check of the names alone, and not that of the number of columns."""
        validate_data(self, values, reset=reset, skip_check_array=True, ensure_2d=False)

    def _time_first(self, sequence: Any) -> Any:
        """Lay out an array or a data frame as (time, channels)."""
        return sequence.T if self.channels_first else sequence

    def _fit_features(self, cases: Cases, weights: Tensor) -> Tensor:
        seed = seed_from(self.random_state)
        channels = cases[0].shape[-1]
        module = MultiScaleFeatures(
            channels, self.mixtures, seed=seed, device=self.device, dtype=torch.float32
        )
        features = module.fit_transform(cases, weights=weights)
        forms.warn_if_transposed(cases, self.channels_first)
        forms.warn_if_wild(cases)
        self.features_ = module
        return features.cpu().double()

    def _features(self, X: Data) -> ndarray:
        check_is_fitted(self, "features_")
        return self.features_(self._read(X, reset=False)).cpu().double().numpy()


class ReservoirFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Pooled):
    """Turn each sequence into a row of features, with `diagres.MultiScaleFeatures`.

    ``X`` is (cases, time), (cases, time, channels), a list of sequences of any lengths, or a
    frame with a series in each cell. NaN may pad the end of a case. In data frames, the channels
    must keep the names and the order that they had in the fit.

    Args:
        mixtures: there are 96 features for each.
        channels_first: ``X`` is (cases, channels, time), as in sktime and aeon.
        device: for the scans.
        random_state: an integer or a NumPy ``RandomState``; None follows NumPy's global one.

    Attributes:
        features_: the fitted torch module, which `diagres.save` can write.

    Examples:
        >>> ReservoirFeatures(mixtures=10, random_state=0).fit_transform(np.eye(30)).shape
        (30, 960)
    """

    def __init__(
        self,
        mixtures: int = 96,
        *,
        channels_first: bool = False,
        device: Device = "cpu",
        random_state: RandomState = None,
    ) -> None:
        self.mixtures = mixtures
        self.channels_first = channels_first
        self.device = device
        self.random_state = random_state

    def fit(self, X: Data, y: object = None, sample_weight: Array | None = None) -> Self:
        """Fit the scales and thresholds to ``X``, with ``sample_weight``; ``y`` is unused."""
        self.fit_transform(X, y, sample_weight)
        return self

    def fit_transform(
        self, X: Data, y: object = None, sample_weight: Array | None = None
    ) -> ndarray:
        """`fit` with ``X``, ``y`` and ``sample_weight``, and `transform`, in one pass."""
        cases = self._read(X, reset=True)
        features = self._fit_features(
            cases, case_weights(sample_weight, len(cases), "sample_weight")
        )
        self._n_features_out = features.shape[1]
        return features.numpy()

    def transform(self, X: Data) -> ndarray:
        """Return the features of ``X``, (cases, 96 × mixtures)."""
        return self._features(X)


class _PooledRidge(_Pooled):
    def __init__(
        self,
        mixtures: int = 96,
        alpha: Alpha = "auto",
        *,
        channels_first: bool = False,
        device: Device = "cpu",
        random_state: RandomState = None,
    ) -> None:
        self.mixtures = mixtures
        self.alpha = alpha
        self.channels_first = channels_first
        self.device = device
        self.random_state = random_state

    def _problem(
        self, X: Data, targets: ndarray, sample_weight: Array | None, grid: ndarray
    ) -> tuple[LeaveOneOut, Tensor, Tensor]:
        """Return the ridge problem, its cases' weights, and the alphas to try, largest first."""
        cases = self._read(X, reset=True)
        given = given_alphas(self.alpha)
        if len(targets) != len(cases):
            raise ValueError(f"y must have {len(cases)} rows like X, got {len(targets)}")
        weights = case_weights(sample_weight, len(cases), "sample_weight")
        features = self._fit_features(cases, weights)
        x, y, weights = _distinct(features, torch.tensor(targets, dtype=torch.float64), weights)
        alphas = sorted(grid * x.shape[1] if given is None else given, reverse=True)
        return LeaveOneOut(x, y, weights), weights, x.new_tensor(alphas)

    def _adopt(self, problem: LeaveOneOut, alphas: Tensor) -> None:
        weight, bias = problem.solve(alphas)
        self.coef_ = weight.T.numpy()
        self.intercept_ = bias.numpy()

    def _outputs(self, X: Data) -> ndarray:
        return self._features(X) @ self.coef_.T + self.intercept_

    def _check_given(self, y: object) -> None:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )


class ReservoirClassifier(ScoresTensors, ClassifierMixin, _PooledRidge):
    """Classify whole sequences: `ReservoirFeatures`, then ridge regression onto ±1.

    ``X`` is (cases, time), (cases, time, channels), a list of sequences of any lengths, or a
    frame with a series in each cell. NaN may pad the end of a case. In data frames, the channels
    must keep the names and the order that they had in the fit.

    Args:
        mixtures: there are 96 features for each.
        alpha: the penalty, or a sequence or "auto" to choose by exact leave-one-out.
        channels_first: ``X`` is (cases, channels, time), as in sktime and aeon.
        device: for the scans.
        random_state: an integer or a NumPy ``RandomState``; None follows NumPy's global one.

    Attributes:
        classes_: the labels, sorted.
        alpha_: the chosen penalty, for weights whose mean is 1.
        features_: the fitted torch module, which `diagres.save` can write.

    Examples:
        >>> waves = [np.sin((0.2, 0.9)[i % 2] * np.arange(50 + i)) for i in range(12)]
        >>> model = ReservoirClassifier(random_state=0).fit(waves[:10], ["slow", "fast"] * 5)
        >>> model.predict(waves[10:]).tolist()
        ['slow', 'fast']
    """

    def fit(self, X: Data, y: Array, sample_weight: Array | None = None) -> Self:
        """Fit on the sequences ``X``, labels ``y`` of any kind, and ``sample_weight``, (cases,)."""
        self._check_given(y)
        labels = column_or_1d(on_host(y), warn=True)
        if labels.dtype.kind not in "OSU":
            assert_all_finite(labels, input_name="y")
            check_classification_targets(np.repeat(labels, 2))  # or small classes would warn
        classes, indices = np.unique(labels, return_inverse=True)
        targets = 2.0 * (indices[:, None] == np.arange(len(classes))) - 1
        problem, weights, alphas = self._problem(X, targets, sample_weight, _CLASS_ALPHAS)

        # The only case of a class cannot be predicted from the others, so it has no say.
        truth = problem.targets.argmax(1)
        votes = weights * (truth.bincount()[truth] > 1)
        if votes.any() and len(truth.unique()) > 1:
            alpha = float(alphas[problem.errors(alphas, votes).sum(1).argmin()])
            scores = problem.predictions(alpha).numpy()
            self.sharpness_ = _calibrate(scores, truth.numpy(), votes.numpy())
        else:
            blind = _BLIND_ALPHA * self.features_.out_features
            alpha = float(alphas[(alphas / blind).log().abs().argmin()])
            self.sharpness_ = _BLIND_SHARPNESS
        self._adopt(problem, alphas.new_tensor(alpha))
        self.classes_ = classes
        self.alpha_ = alpha
        return self

    def decision_function(self, X: Data) -> ndarray:
        """Return scores for ``X``, (cases, classes); or with two classes the second's, (cases,)."""
        scores = self._outputs(X)
        return scores[:, 1] if len(self.classes_) == 2 else scores

    def predict(self, X: Data) -> ndarray:
        """Return the likeliest label of each sequence in ``X``, (cases,)."""
        best = self._outputs(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Data) -> ndarray:
        """Return probabilities for ``X``, (cases, classes), calibrated on leave-one-out scores."""
        return special.softmax(self._outputs(X) * self.sharpness_, 1)


class ReservoirRegressor(ScoresTensors, RegressorMixin, _PooledRidge):
    """Predict numbers for whole sequences: `ReservoirFeatures`, then ridge regression.

    ``X`` is (cases, time), (cases, time, channels), a list of sequences of any lengths, or a
    frame with a series in each cell. NaN may pad the end of a case. In data frames, the channels
    must keep the names and the order that they had in the fit.

    Args:
        mixtures: there are 96 features for each.
        alpha: the penalty, or a sequence or "auto" to choose by exact leave-one-out.
        channels_first: ``X`` is (cases, channels, time), as in sktime and aeon.
        device: for the scans.
        random_state: an integer or a NumPy ``RandomState``; None follows NumPy's global one.

    Attributes:
        alpha_: each output's chosen penalty, for weights whose mean is 1.
        features_: the fitted torch module, which `diagres.save` can write.

    Examples:
        >>> rates = np.linspace(0.2, 1.0, 41)
        >>> waves = np.sin(rates[:, None] * np.arange(100))
        >>> model = ReservoirRegressor(random_state=0).fit(waves[::2], rates[::2])
        >>> model.score(waves[1::2], rates[1::2]) > 0.99
        True
    """

    def fit(self, X: Data, y: Array, sample_weight: Array | None = None) -> Self:
        """Fit on ``X``, targets ``y``, (cases,) or (cases, outputs), and ``sample_weight``."""
        self._check_given(y)
        targets = check_array(on_host(y), ensure_2d=False, dtype=np.float64, input_name="y")
        columns = targets.reshape(len(targets), -1)
        problem, weights, alphas = self._problem(X, columns, sample_weight, _REAL_ALPHAS)
        chosen = alphas[problem.errors(alphas, weights).argmin(0)]
        self._adopt(problem, chosen)
        self.alpha_ = chosen.numpy()
        self._is_flat = targets.ndim == 1
        return self

    def predict(self, X: Data) -> ndarray:
        """Return the predictions for ``X``, shaped as ``y`` was."""
        outputs = self._outputs(X)
        return outputs[:, 0] if self._is_flat else outputs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _distinct(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Merge copies of a case, each of which would predict the others, and drop weights of zero."""
    places: dict[bytes, int] = {}
    firsts = []  # for each case, where the first of its copies is
    for index, (features, targets) in enumerate(zip(x.numpy(), y.numpy(), strict=True)):
        digest = hashlib.sha1(features.tobytes())
        digest.update(targets.tobytes())
        firsts.append(places.setdefault(digest.digest(), index))
    merged = torch.zeros_like(weights).index_add(0, torch.tensor(firsts), weights)
    keep = merged > 0
    return x[keep], y[keep], merged[keep] / merged[keep].mean()


def _calibrate(scores: ndarray, truth: ndarray, weights: ndarray) -> float:
    """The factor that makes a softmax of held-out scores most likely.

    As in Platt's method the labels are softened a little, or a perfect record would give infinity.
    """
    doubt = 1 / (np.count_nonzero(weights) + 2)
    rows = np.arange(len(truth))

    def loss(log_factor: float) -> float:
        logs = special.log_softmax(np.exp(log_factor) * scores, 1)
        return -weights @ ((1 - doubt) * logs[rows, truth] + doubt * logs.mean(1))

    best = optimize.minimize_scalar(loss, bounds=_LOG_SHARPNESS_RANGE, options={"xatol": 1e-9})
    return float(np.exp(best.x))
