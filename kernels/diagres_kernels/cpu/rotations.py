"""`diagres_kernels.rotations`, compiled, with vector instructions along the factor's rows."""

import numpy as np
from numpy import ndarray

from diagres_kernels.cpu import denormals, jit, simd
from diagres_kernels.cpu.simd import fma, lanes_of, load, store, zeros
from diagres_kernels.rotations import packed_size

# So many new rows meet each row of the factor while it is in the first cache. The arithmetic, and
# so every bit of the result, is that of taking them one by one.
_GROUP = 8
_DOUBLE = np.dtype(np.float64)


def absorb(
    upper: ndarray, scales: ndarray, rows: ndarray, weight: float, forgetting: float
) -> ndarray:
    """See `diagres_kernels.rotations.absorb`."""
    count, width = rows.shape
    features = len(scales)
    _check_factor(upper, features, width - features)
    if rows.dtype != _DOUBLE or scales.dtype != _DOUBLE or not rows.flags.c_contiguous:
        raise TypeError("rows and scales must be contiguous float64 arrays")
    predictions = np.zeros((count, width - features))
    _absorb(upper[None], scales, rows, weight, forgetting, predictions, np.empty((2, _GROUP)))
    return predictions


def solve(upper: ndarray, features: int, outputs: int) -> ndarray:
    """See `diagres_kernels.rotations.solve`."""
    _check_factor(upper, features, outputs)
    weights = np.empty((outputs, features))
    _substitute(upper[None], weights)
    return weights.T


def _check_factor(upper: ndarray, features: int, outputs: int) -> None:
    size = packed_size(features, outputs)
    is_plain = upper.dtype == _DOUBLE and upper.flags.c_contiguous
    if outputs < 1 or upper.shape != (size,) or not is_plain:
        raise ValueError(
            f"upper must be a contiguous float64 array of {size} numbers, for {features} features "
            f"and {outputs} outputs; got {upper.dtype} {upper.shape}"
        )


@jit.inline
def _rotate(
    upper: ndarray,
    offset: int,
    rows: ndarray,
    row: int,
    i: int,
    stop: int,
    keep: float,
    take: float,
) -> None:
    """Rotate the columns between the pivot's and ``stop``."""
    lanes = lanes_of(upper)
    keeps = zeros(upper) + keep
    minus_pivots = zeros(upper) - rows[row, i]
    first = i + 1
    whole = (stop - first) - (stop - first) % lanes
    for k in range(0, whole, lanes):  # with a constant size, there are no masks
        old = load(upper, 0, offset + k, lanes)
        new = load(rows, row, first + k, lanes)
        store(upper, 0, offset + k, lanes, fma(keeps, old, new * take))
        store(rows, row, first + k, lanes, fma(minus_pivots, old, new))
    for k in range(whole, stop - first):
        entry = upper[0, offset + k]
        upper[0, offset + k] = keep * entry + take * rows[row, first + k]
        rows[row, first + k] -= rows[row, i] * entry


@jit.kernel
def _absorb(
    upper: ndarray,
    scales: ndarray,
    rows: ndarray,
    weight: float,
    forgetting: float,
    predictions: ndarray,
    scratch: ndarray,
) -> None:
    mode = denormals.flush()
    count, width = rows.shape
    features = len(scales)
    weights = scratch[0]
    discounts = scratch[1]
    for first in range(0, count, _GROUP):
        members = min(_GROUP, count - first)
        for member in range(members):
            is_learned = True
            for column in range(features, width):
                if np.isnan(rows[first + member, column]):
                    rows[first + member, column] = 0
                    is_learned = False
            weights[member] = weight if is_learned else 0.0
            discounts[member] = forgetting if is_learned else 1.0
        offset = 0
        for i in range(features):
            of_targets = offset + features - i - 1
            for member in range(members):
                row = first + member
                pivot = rows[row, i]
                before = scales[i] * discounts[member]
                scales[i] = before + weights[member] * pivot * pivot
                if pivot == 0:
                    continue
                keep = before / scales[i] if scales[i] else 1.0
                take = weights[member] * pivot / scales[i] if scales[i] else 0.0
                weights[member] *= keep
                for k in range(width - features):
                    predictions[row, k] += pivot * upper[0, of_targets + k]
                _rotate(upper, offset, rows, row, i, width, keep, take)
            offset += width - i - 1
    denormals.restore(mode)


@jit.kernel
def _substitute(upper: ndarray, weights: ndarray) -> None:
    outputs, features = weights.shape
    lanes = lanes_of(upper)
    offset = upper.shape[1]
    for i in range(features - 1, -1, -1):
        later = features - i - 1
        offset -= later + outputs
        for output in range(outputs):
            sums = zeros(upper)
            for k in range(0, later, lanes):
                size = min(lanes, later - k)
                known = load(weights, output, i + 1 + k, size)
                sums = fma(load(upper, 0, offset + k, size), known, sums)
            weights[output, i] = upper[0, offset + later + output] - simd.total(sums)
