"""The error of a noisy linear reservoir, without simulating the noise (Couillet et al.).

The model is ``h ← h W + u m + noise·ε`` with a least-squares readout, no bias and no penalty. The
paper's symbols are kept: n units, T samples, c = n / T, and S₀ the covariance of unit noise.
Its pairs of matrices (R, R̃) and (G, G̃) are here (over time, over units).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diagres import _checks
from diagres._types import Array
from diagres.analysis import systems
from diagres.readouts import ridge_solve
from diagres.reservoirs import DenseReservoir, Reservoir

Pair = tuple[Tensor, Tensor]


class PredictedError(NamedTuple):
    """Mean squared errors."""

    train: float
    test: float


def predicted_error(
    reservoir: Reservoir,
    train: tuple[Array, Array],
    test: tuple[Array, Array],
    *,
    noise: float | None = None,
    washout: int = 0,
    method: str = "fixed_point",
) -> PredictedError:
    """Predict the training and test error, averaged over the noise.

    Args:
        reservoir: a linear reservoir with one input.
        train: (inputs, targets), one of each a step. Both run from zero with ``washout``.
        test: (inputs, targets), one of each a step. Both run from zero with ``washout``.
        noise: its standard deviation; by default the reservoir's own.
        washout: steps at the start that only warm the reservoir up.
        method: "fixed_point" holds for any given W (Corollaries 1 and 2). "invariant" is the closed
            form for a W such as "orthogonal" or "gaussian" (Corollaries 3 and 4).

    Returns:
        The mean squared errors of training and test.

    Examples:
        >>> reservoir = diagres.DenseReservoir(1, 10, "orthogonal", noise=0.1, seed=0)
        >>> x = diagres.data.mso(201)
        >>> train, test = predicted_error(reservoir, (x[:100], x[1:101]), (x[100:200], x[101:]))
        >>> train > 0 and test > 0
        True
    """
    _checks.choice("method", method, ("fixed_point", "invariant"))
    weight, source, _ = systems.linear_system(reservoir)
    if getattr(reservoir, "bias", None) is not None:
        raise ValueError("this analysis assumes a reservoir with no bias, got one")
    noise = getattr(reservoir, "noise", 0.0) if noise is None else noise
    variance = _checks.number("noise", noise, above=True) ** 2
    quiet = DenseReservoir.from_weights(weight, source[None])
    a, r = _scaled(quiet, "train", train, washout)
    test_a, test_r = _scaled(quiet, "test", test, washout)
    samples, units = a.shape
    if samples == units:
        raise ValueError(f"the error diverges with as many samples as units, got {units} of each")

    s0 = systems.stationary_covariance(weight, torch.ones_like(source).diag())
    solve = _by_fixed_point if method == "fixed_point" else _for_invariant_weights
    (r_time, r_units), (g_time, g_units) = solve(weight, s0, samples)
    # Corollary 2, with δ·I already added to R and R̃.
    filtered = torch.linalg.solve(r_time, a)
    readout = torch.linalg.solve(variance * r_units + a.T @ filtered, filtered.T @ r)
    residual = torch.linalg.solve(r_time, r - a @ readout)  # Q̃ r
    test_error = (test_a @ readout - test_r).square().sum() + residual @ g_time @ residual
    test_error += variance * readout @ (s0 + g_units) @ readout
    return PredictedError(float(r @ residual) if units < samples else 0.0, float(test_error))


def invariant_memory_curve(reservoir: Reservoir, max_lag: int, samples: int) -> Tensor:
    """The paper's memory curve for invariant W: ``tr(W^lag (W^lag)ᵀ S₀⁻¹) / (n·(1 - c))``.

    Args:
        reservoir: a linear reservoir with one input.
        max_lag: the number of lags.
        samples: the training steps T, in c = n / T.

    Returns:
        (max_lag,), in float64.

    Examples:
        >>> reservoir = diagres.DenseReservoir(1, 10, "orthogonal", seed=0)
        >>> invariant_memory_curve(reservoir, 5, samples=100).shape
        torch.Size([5])
    """
    weight, source, _ = systems.linear_system(reservoir)
    units = len(source)
    identity = torch.ones_like(source).diag()
    _checks.integer("samples", samples, units + 1)
    term = torch.linalg.inv(systems.stationary_covariance(weight, identity))
    curve = []
    for _ in range(_checks.integer("max_lag", max_lag)):
        curve.append(term.trace())
        term = weight @ term @ weight.T
    return torch.stack(curve) / (units * (1 - units / samples))


def delay_kernel(inputs: Array, targets: Array, max_lag: int, alpha: float = 0.0) -> Tensor:
    """Regress the targets on the last ``max_lag`` inputs: b in ``r[t] ≈ Σ b[k]·u[t-k]``.

    Args:
        inputs: (time,).
        targets: (time,).
        alpha: the ridge penalty.

    Returns:
        b, (max_lag,).

    Examples:
        >>> x = diagres.data.delay_recall(600)[0]
        >>> int(delay_kernel(x, x.roll(2), 5).argmax())
        2
    """
    needed = 2 * _checks.integer("max_lag", max_lag)
    drive = systems.series("inputs", inputs, 1, 0, needed)
    goal = systems.series("targets", targets, 1)
    return ridge_solve(drive[:, 0].unfold(0, max_lag, 1).flip(1), goal[max_lag - 1 :], alpha)[0][
        :, 0
    ]


def best_radius(kernel: Array) -> float:
    """The radius σ of an orthogonal W that minimises the error bound ``bᵀD⁻¹b`` (Remark 7).

    ``D[k] = (1 - σ²)·σ^2k``, so late taps weigh heavily: cut ``kernel`` where it turns to noise.

    Returns:
        σ, between 0 and 1.

    Examples:
        >>> 0 < best_radius([1.0, 0.5, 0.25]) < 1
        True
    """
    taps = systems.series("kernel", kernel, 1)[:, 0]
    if not taps.any():
        raise ValueError("kernel must have a non-zero tap, got none")
    lags = torch.arange(len(taps), device="cpu")

    def falls(square: float) -> bool:
        shares = torch.softmax(2 * taps.abs().log() - lags.double() * math.log(square), 0)
        return float(shares @ lags.double()) > square / (1 - square)

    return math.sqrt(_bisect(falls, 0.0, 1.0))


def _scaled(reservoir: Reservoir, name: str, data: tuple[Array, Array], washout: int) -> Pair:
    """Return the noise-free states (the paper's Aᵀ) and the targets, both over √T."""
    inputs, targets = (systems.series(name, part, 1, washout) for part in data)
    if len(inputs) != len(targets):
        raise ValueError(f"{name} must be aligned, got {len(inputs)} and {len(targets)} steps")
    scale = math.sqrt(len(inputs) - washout)
    return reservoir(inputs)[0][washout:] / scale, targets[washout:, 0] / scale


def _for_invariant_weights(weight: Tensor, s0: Tensor, samples: int) -> tuple[Pair, Pair]:
    c = len(s0) / samples
    identity = s0.new_ones(samples).diag()
    if c < 1:
        return (identity / (1 - c), (1 - c) * s0), (c / (1 - c) ** 3 * identity, c / (1 - c) * s0)
    values = torch.linalg.eigvalsh(s0)
    alpha = _bisect(
        lambda a: c * float((values / (a + values)).mean()) > 1, 0, c * float(values[-1])
    )
    moment = c * float((values / (alpha + values)).square().mean())
    gain = moment / (1 - moment)
    r_units = torch.ones_like(values).diag() + s0 / alpha
    return (alpha * identity, r_units), (alpha**2 * gain * identity, gain * s0)


def _by_fixed_point(weight: Tensor, s0: Tensor, samples: int) -> tuple[Pair, Pair]:
    """Propositions 1 and 2."""
    units = len(s0)
    _checks.fits_in_memory(
        "the lagged covariances", 8 * samples * units**2, "use method='invariant'", copies=2
    )
    covariances = [s0]  # S_q, for as long as they matter
    while len(covariances) < samples and covariances[-1].norm() > 1e-12 * s0.norm():
        covariances.append(covariances[-1] @ weight)
    lagged = torch.stack(covariances).flatten(1)
    time = torch.arange(samples, device="cpu")
    lag = (time[:, None] - time).abs()

    def over_time(matrix: Tensor) -> Tensor:
        traces = lagged @ matrix.flatten() / samples
        return torch.nn.functional.pad(traces, (0, samples - len(traces)))[lag]

    def over_units(matrix: Tensor) -> Tensor:
        diagonals = torch.bincount(lag.flatten(), matrix.flatten())[: len(lagged)] / samples
        half = (diagonals @ lagged).view(units, units) / 2
        return half + half.T

    delta_time = s0.new_full((samples,), float(units < samples)).diag()
    delta_units = s0.new_full((units,), float(units > samples)).diag()

    def r_time(r_units: Tensor) -> Tensor:
        return delta_time + over_time(r_units.inverse())

    r_units = _iterate(lambda r: delta_units + over_units(r_time(r).inverse()), s0)
    units_inverse = r_units.inverse()
    time_inverse = r_time(r_units).inverse()

    def g_time(g_units: Tensor) -> Tensor:
        return over_time(units_inverse @ (s0 + g_units) @ units_inverse)

    g_units = _iterate(lambda g: over_units(time_inverse @ g_time(g) @ time_inverse), s0)
    return (r_time(r_units), r_units), (g_time(g_units), g_units)


def _iterate(update: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    for _ in range(3000):
        previous = value
        value = update(value)
        if (value - previous).norm() <= 1e-9 * value.norm():
            return value
    raise ValueError(
        "the fixed point did not converge; the samples are too close to the units in number"
    )


def _bisect(is_below: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return (low + high) / 2
