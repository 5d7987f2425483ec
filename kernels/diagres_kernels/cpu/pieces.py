"""Join the pieces of a sequence that was cut in time.

A piece maps the state before it to ``gain · state + summary``, where the gain is the product of its
eigenvalues and the summary its last state from zero. There are few pieces, so they are joined in
NumPy, in double precision.
"""

import math

import numpy as np
from numpy import ndarray

_SMALLEST_RADIUS = 1e-3  # keeps the logarithm finite; a larger radius only lengthens the horizon
_LARGE_STATE = 1e6  # a larger one that dies away in silence costs a second attempt, but no accuracy
_ROUNDINGS = 16  # by which two runs that have forgotten their different starts may still differ


def as_modes(packed: ndarray, pairs: int) -> ndarray:
    """One complex128 number a mode."""
    paired = np.ascontiguousarray(packed[..., : 2 * pairs], np.float64)
    return np.concatenate([paired.view(np.complex128), packed[..., 2 * pairs :]], -1)


def join(carries: ndarray, gains: ndarray, summaries: ndarray, pairs: int) -> None:
    """Fill ``carries`` (batch, pieces, width) from the first, given two halves of each piece.

    ``gains`` is (batch, halves, modes), and ``summaries`` (batch, halves, width).
    """
    states = as_modes(summaries, pairs)
    before = as_modes(carries[:, 0], pairs)
    with np.errstate(all="ignore"):
        for half in range(states.shape[1]):
            states[:, half] += gains[:, half] * before
            before = states[:, half]
        ends = states[:, 1::2]
        carries[:, 1:, : 2 * pairs] = ends[..., :pairs].view(np.float64)
        carries[:, 1:, 2 * pairs :] = ends[..., pairs:].real


def power(base: ndarray, exponents: ndarray) -> ndarray:
    """(..., modes), by repeated squaring, which unlike ``**`` is exact for 0, ±1 and ±i."""
    result = np.ones((*exponents.shape, len(base)), base.dtype)
    with np.errstate(all="ignore"):
        for bit in range(int(exponents.max()).bit_length()):
            has_bit = (exponents[..., None] >> bit & 1).astype(bool)
            np.multiply(result, base, out=result, where=has_bit)
            base = base * base
    return result


def horizon(radius: float, dtype: np.dtype) -> float:
    """The number of steps after which fixed eigenvalues have let a state underflow to nothing."""
    if not radius < 1:
        return math.inf
    to_forget = math.log(np.finfo(dtype).tiny) - math.log(_LARGE_STATE)
    return math.ceil(to_forget / math.log(max(radius, _SMALLEST_RADIUS)))


def meet(ends: ndarray, starts: ndarray) -> bool:
    """Whether each piece ended where the next one was assumed to start, to rounding."""
    with np.errstate(all="ignore"):
        allowed = _ROUNDINGS * np.finfo(ends.dtype).eps * np.abs(starts)
        return bool((np.abs(ends - starts) <= allowed).all())
