"""How much of a white-noise input a reservoir remembers (Ballarin et al.)."""

import math

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import generator
from diagres._precision import converted
from diagres.analysis import systems
from diagres.analysis.poles import poles
from diagres.models import ESN
from diagres.ops import backends
from diagres.readouts.policy import Alpha
from diagres.reservoirs import Reservoir

METHODS = ("exact", "osm", "osm+", "naive", "empirical")


@torch.no_grad()
def memory_curve(
    reservoir: Reservoir,
    max_lag: int,
    method: str = "exact",
    *,
    masks: int = 50,
    samples: int | None = None,
    alpha: Alpha = "auto",
    seed: int | None = 0,
) -> Tensor:
    """Return the squared correlation of the best linear recall of ``u[t - lag]``, in float64.

    The lags are 0 to ``max_lag - 1``. All but the last method need a linear, noise-free reservoir
    with a spectral radius below 1.

    - "exact": the value in exact arithmetic, at a cost of O(N · lags) given the eigenvalues.
    - "osm": the orthogonalised subspace method. "osm+" averages it over ``masks`` random inputs.
    - "naive": through the inverse state covariance, which is too ill-conditioned for most N > 20.
    - "empirical": a readout fitted with ``alpha`` on ``samples`` steps, and scored on as many
      others. The reservoir runs in its own precision, which limits what can be recovered.

    Args:
        reservoir: any of diagres's reservoirs.
        method: one of the above.
        seed: of the random draws; None follows `torch.manual_seed`.

    Returns:
        (max_lag,).

    Examples:
        >>> from diagres import DiagonalReservoir
        >>> round(float(memory_curve(DiagonalReservoir(1, 20, seed=0), 500).sum()), 6)
        20.0
    """
    _checks.integer("max_lag", max_lag)
    if _checks.choice("method", method, METHODS) == "empirical":
        return _empirical(ESN(reservoir, max_lag, alpha=alpha, solver="qr"), samples, seed)
    _check_noise_free(reservoir)
    if method == "exact":
        return _exact(poles(reservoir), max_lag)
    weight, source, radius = systems.linear_system(reservoir)
    if method == "naive":
        covariance = systems.stationary_covariance(weight, torch.outer(source, source))
        response = systems.impulse_response(weight, source, max_lag)
        return (response @ torch.linalg.pinv(covariance, hermitian=True) * response).sum(1)
    sources = source[None]
    if method == "osm+":
        shape = (_checks.integer("masks", masks), len(source))
        sources = torch.from_numpy(generator(seed).standard_normal(shape))
    # The response is followed until it has died away, however few lags are asked for.
    steps = max(max_lag, 3 * len(source) // 2, math.ceil(-18 / math.log(max(radius, 0.1))))
    responses = (systems.impulse_response(weight, row, steps) for row in sources)
    curves = [torch.linalg.svd(rows, full_matrices=False).U.square().sum(1) for rows in responses]
    return torch.stack(curves).mean(0)[:max_lag]


def memory_capacity(
    reservoir: Reservoir, max_lag: int | None = None, method: str = "exact"
) -> float:
    """Sum the memory curve. Over all lags the exact sum is the number of poles, N at most.

    Args:
        reservoir: any of diagres's reservoirs.
        max_lag: the number of lags.
        method: as in `memory_curve`.

    Returns:
        The sum.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> round(memory_capacity(reservoir))
        10
    """
    if max_lag is not None:
        return float(memory_curve(reservoir, max_lag, method).sum())
    if method != "exact":
        raise ValueError(f"method={method!r} needs max_lag, got None")
    _check_noise_free(reservoir)
    return float(len(poles(reservoir)))


def fisher_memory_curve(reservoir: Reservoir, max_lag: int) -> Tensor:
    """The Fisher information about ``u[t - lag]``, under unit white noise in every unit.

    Args:
        reservoir: a linear reservoir with one input.
        max_lag: the number of lags.

    Returns:
        (max_lag,), in float64.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> fisher_memory_curve(reservoir, 30).shape
        torch.Size([30])
    """
    weight, source, _ = systems.linear_system(reservoir)
    noise = systems.stationary_covariance(weight, torch.ones_like(source).diag())
    response = systems.impulse_response(weight, source, _checks.integer("max_lag", max_lag))
    return (torch.linalg.solve(noise, response, left=False) * response).sum(1)


def _check_noise_free(reservoir: Reservoir) -> None:
    if noise := getattr(reservoir, "noise", 0):
        raise ValueError(f"this method assumes no noise, got noise={noise}; use method='empirical'")


def _exact(eigenvalues: Tensor, max_lag: int) -> Tensor:
    """The curve is the diagonal of the projector onto the span of the sequences ``λ^lag``.

    A chain of all-pass filters gives that span's orthonormal (Takenaka-Malmquist) basis, with no
    ill-conditioned step.
    """
    kernels = backends.load("auto", eigenvalues.device)  # one short scan a pole: no op overhead
    curve = np.zeros(max_lag)
    signal = np.zeros(max_lag, complex)
    signal[0] = 1
    for value, packed in zip(eigenvalues.tolist(), torch.view_as_real(eigenvalues), strict=True):
        drive = torch.from_numpy(signal.view(float).reshape(1, max_lag, 2))
        filtered = kernels.scan(packed, drive, None, None, 1, False).numpy().view(complex).ravel()
        curve += (1 - abs(value) ** 2) * (filtered.real**2 + filtered.imag**2)
        signal = -value.conjugate() * filtered
        signal[1:] += filtered[:-1]
    return torch.from_numpy(curve)


def _empirical(model: ESN, samples: int | None, seed: int | None) -> Tensor:
    reservoir = model.reservoir
    max_lag = model.output_size
    systems.check_one_input(reservoir)
    samples = max(5000, 10 * reservoir.hidden_size) if samples is None else samples
    washout = max(200, 2 * max_lag)
    steps = washout + _checks.integer("samples", samples, 2)
    noise = torch.from_numpy(generator(seed).standard_normal((2, steps + max_lag - 1)))
    noise = noise.to(reservoir.dtype).double()
    _checks.fits_in_memory("the delayed inputs", 16 * steps * max_lag, "use fewer lags", copies=3)
    delayed = noise.unfold(1, max_lag, 1).flip(-1)
    model.fit(delayed[0, :, :1], delayed[0], washout, progress=False)
    recalled = converted(model.predict(delayed[1, :, :1]), "cpu", torch.float64)
    return systems.squared_correlation(recalled[washout:], delayed[1, washout:]).nan_to_num(0)
