"""Recursive least squares, by Givens rotations with no square roots. This version is plain NumPy.

The rows ``[features, targets]`` seen so far have the QR factor ``diag(√scales) · U``, where U is
upper triangular with ones on its diagonal. A new row ``x`` of weight ``w`` is rotated into each
row i of the factor in turn, which clears its entry i, the pivot ``p``:

    scale' = scale + w·p²        keep = scale / scale'        take = w·p / scale'
    U[i]'  = keep·U[i] + take·x  x' = x - p·U[i]              w' = keep·w

What this subtracts from the targets, ``Σ p·U[i]``, is their prediction from the earlier rows.
To forget, only the scales are discounted. No inverse is kept, so no rounding builds up in one.

Everything is float64. ``upper`` holds U's entries right of the diagonal, one row after another.
"""

import numpy as np
from numpy import ndarray


def packed_size(features: int, outputs: int) -> int:
    return features * (features - 1) // 2 + features * outputs


def absorb(
    upper: ndarray, scales: ndarray, rows: ndarray, weight: float, forgetting: float
) -> ndarray:
    """Update the factor in place; return each row's prediction from those before it.

    ``rows``, (count, features + outputs), is overwritten. One with a NaN target is only predicted.
    """
    features = len(scales)
    factor = _rows_of(upper, features, rows.shape[1])
    predictions = np.zeros((len(rows), rows.shape[1] - features))
    with np.errstate(all="ignore"):  # the caller checks the results
        for row, prediction in zip(rows, predictions, strict=True):
            is_learned = not np.isnan(row[features:]).any()
            if is_learned:
                scales *= forgetting
            else:
                row[features:] = 0
            _rotate(factor, scales, row, weight if is_learned else 0.0, prediction)
    return predictions


def solve(upper: ndarray, features: int, outputs: int) -> ndarray:
    """The least-squares weights, (features, outputs), by back substitution."""
    factor = _rows_of(upper, features, features + outputs)
    weights = np.empty((features, outputs))
    with np.errstate(all="ignore"):
        for i in reversed(range(features)):
            weights[i] = factor[i][-outputs:] - factor[i][:-outputs] @ weights[i + 1 :]
    return weights


def _rotate(
    factor: list[ndarray], scales: ndarray, row: ndarray, weight: float, prediction: ndarray
) -> None:
    for i, entries in enumerate(factor):
        pivot = row[i]
        if pivot == 0:
            continue
        scale = scales[i] + weight * pivot * pivot
        keep = scales[i] / scale if scale else 1.0
        take = weight * pivot / scale if scale else 0.0
        explained = pivot * entries
        entries *= keep
        entries += take * row[i + 1 :]
        row[i + 1 :] -= explained
        prediction += explained[-len(prediction) :]
        scales[i] = scale
        weight *= keep


def _rows_of(upper: ndarray, features: int, width: int) -> list[ndarray]:
    lengths = width - 1 - np.arange(features)
    return np.split(upper, lengths.cumsum()[:-1])
