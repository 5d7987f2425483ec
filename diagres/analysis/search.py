"""Score forecasts, and search a linear model's settings with no repeated work."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._arrays import Names, by_name, column_names
from diagres._engine.sequences import unboxed
from diagres._modules import to_float64
from diagres._types import Array, Data
from diagres._warnings import DataWarning, warn
from diagres.analysis import systems
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.readouts.solvers import RidgePath
from diagres.readouts.statistics import Factor, Moments
from diagres.reservoirs import DenseReservoir, DiagonalReservoir, Reservoir

Key = TypeVar("Key", bound=Hashable)


class SearchResult(NamedTuple):
    """The settings with the lowest validation error. The test data has no say in the choice."""

    key: Hashable
    input_scaling: float
    alpha: float
    validation_rmse: float
    test_rmse: float


def nrmse(predictions: Data, targets: Data, lengths: Lengths | None = None) -> float:
    """The root mean squared error over the targets' standard deviation.

    Args:
        predictions: (..., features), a 1-D series, or a list of sequences. As in a fit, each array
            in a list is a sequence, whatever the lengths. They are scored as if joined.
        targets: aligned with the predictions. A step with a NaN is left out, as in a fit.
        lengths: of the sequences in a padded batch.

    Returns:
        0 if the predictions are perfect, 1 for the targets' mean, infinity if any is not finite.

    Examples:
        >>> nrmse([1.0, 1.0, 7.0], [0.0, 2.0, float("nan")])
        1.0
    """
    predicted, true = _all_rows(unboxed(predictions), unboxed(targets), lengths)
    keep = ~true.isnan().any(1)
    predicted = predicted[keep]
    true = true[keep]
    _checks.finite("targets", true)
    if not len(true):
        raise ValueError("targets must hold at least one step that is not NaN, got none")
    if not (variance := true.var(0, correction=0).mean()):
        warn(DataWarning, "the targets are constant, so the NRMSE has no scale; use the RMSE")
    if not predicted.isfinite().all():
        return math.inf
    return math.sqrt((predicted - true).square().mean() / variance)


def _all_rows(predictions: Data, targets: Data, lengths: Lengths | None) -> Tensor:
    """Return (2, steps, features): the predictions and targets of all the sequences, joined."""
    if lengths is not None or not _are_sequences(predictions, targets):
        return _paired_rows(predictions, targets, lengths, column_names(predictions))
    predicted = cast(Sequence[Data], predictions)
    true = cast(Sequence[Data], targets)
    if len(predicted) != len(true):
        raise ValueError(f"predictions must hold {len(true)} sequences, got {len(predicted)}")
    names = column_names(predicted[0]) or column_names(true[0])
    pairs = zip(predicted, true, strict=True)
    return torch.cat([_paired_rows(*pair, None, names) for pair in pairs], 1)


def _are_sequences(predictions: Data, targets: Data) -> bool:
    """Whether to pair the arguments item by item, and not as one array each."""
    if not (_holds_sequences(predictions) or _holds_sequences(targets)):
        return False
    other = targets if _holds_sequences(predictions) else predictions
    # A matrix is (time, features), so the vectors that are compared with it can only be its rows.
    shape = tuple(getattr(other, "shape", ()))
    is_matrix = len(shape) == 2
    if is_matrix and shape[1] > 1:
        warn(
            DataWarning,
            f"a list is compared with an array of shape {shape}, so its items "
            "are taken for steps; stack the list if they are, or pass two lists of sequences",
        )
    return not is_matrix


def _holds_sequences(values: Data) -> bool:
    """As in a fit, a list of arrays does. Equally long lists of plain numbers are rows."""
    if not isinstance(values, list | tuple) or not values:
        return False
    first = values[0]
    if not isinstance(first, list | tuple):
        return getattr(first, "ndim", 0) > 0
    return np.ndim(first) > 1 or len({len(item) for item in values}) > 1


def _paired_rows(predictions: Data, targets: Data, lengths: Lengths | None, names: Names) -> Tensor:
    """Return (2, steps, features). Data frames give their columns in the order of ``names``."""
    predictions = by_name("predictions", predictions, names)
    targets = by_name("targets", targets, names)
    predicted = to_float64("predictions", predictions, check=False)
    true = to_float64("targets", targets, check=False)
    predicted, true = (part[:, None] if part.ndim == 1 else part for part in (predicted, true))
    if predicted.shape != true.shape:
        raise ValueError(
            f"predictions must have shape {tuple(true.shape)}, got {tuple(predicted.shape)}"
        )
    both = torch.stack([predicted, true])
    if lengths is None:
        return both.flatten(1, -2)
    batch, steps = true.shape[:2]
    valid = valid_steps(checked_lengths(lengths, batch, steps, true.device), steps)
    return both.reshape(2, batch, steps, -1)[:, valid]


@torch.no_grad()
def grid_search(
    reservoirs: Mapping[Key, Reservoir],
    inputs: Array,
    targets: Array,
    *,
    splits: tuple[int, int, int],
    alphas: Sequence[float],
    input_scalings: Sequence[float] = (1.0,),
    solver: str = "qr",
) -> SearchResult:
    """Try each reservoir with every input scaling and alpha, at one run and one decomposition.

    Scaling the input by s scales linear states by s, which is the same as dividing alpha by s².

    Args:
        reservoirs: the candidates, under any keys.
        inputs: (time, input_size).
        targets: (time, outputs).
        splits: the steps at which training, validation and test begin in the one series.
        alphas: the penalties to try.
        input_scalings: factors on each reservoir's input weights; it must be linear and unbiased.
        solver: "qr", or "cholesky" to work from the Gram matrix.

    Returns:
        The best key, input scaling and alpha on validation data, with their errors.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> x = diagres.data.mso(601, 1)
        >>> options = {"splits": (200, 400, 500), "alphas": [1e-8, 1]}
        >>> best = grid_search({"a": reservoir}, x[:-1], x[1:], **options)
        >>> best.test_rmse < 1e-6
        True
    """
    kind = Factor if _checks.choice("solver", solver, ("qr", "cholesky")) == "qr" else Moments
    grid = [
        (_checks.number("input_scalings", scaling, above=True), _checks.number("alphas", alpha))
        for scaling in input_scalings
        for alpha in alphas
    ]
    goal = to_float64("targets", targets)
    goal = goal.reshape(len(goal), -1)
    train, validation, test = splits
    if not (0 <= train < validation < test < len(goal) and grid and reservoirs):
        raise ValueError(
            f"expected a non-empty grid, and splits that rise below {len(goal)}; got {splits}"
        )
    penalties = goal.new_tensor([alpha / scaling**2 for scaling, alpha in grid])

    results = []
    for key, reservoir in reservoirs.items():
        if set(input_scalings) != {1} and not _scales_with_input(reservoir):
            raise ValueError(
                f"input_scalings needs linear reservoirs with no bias or noise; {key!r} is not"
            )
        drive = systems.series("inputs", inputs, reservoir.input_size)
        if len(drive) != len(goal):
            raise ValueError(
                f"inputs must have {len(goal)} steps like the targets, got {len(drive)}"
            )
        reservoir = systems.in_float64(reservoir)
        states = reservoir(drive)[0]
        if isinstance(reservoir, DiagonalReservoir):
            states = reservoir.to_dense_states(states)
        _checks.finite(f"the states of {key!r}", states)
        statistics = kind.from_rows(torch.cat([states, goal], 1)[train:validation])
        weights, biases = RidgePath.from_statistics(statistics, reservoir.hidden_size).readouts(
            penalties
        )
        predictions = (states[validation:] @ weights.transpose(0, 1).flatten(1)).unflatten(
            1, biases.shape
        )
        squared = (predictions + biases - goal[validation:, None]).square().mean(-1)
        chosen, held_out = (
            part.mean(0).sqrt() for part in squared.tensor_split([test - validation])
        )
        best = int(chosen.argmin())
        results.append(SearchResult(key, *grid[best], float(chosen[best]), float(held_out[best])))
    return min(results, key=lambda result: result.validation_rmse)


def _scales_with_input(reservoir: Reservoir) -> bool:
    if isinstance(reservoir, DenseReservoir):
        return not (reservoir.activation or reservoir.noise) and reservoir.bias is None
    return isinstance(reservoir, DiagonalReservoir) and reservoir.bias is None
