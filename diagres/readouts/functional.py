"""The ridge solution as a differentiable function."""

import torch
from torch import Tensor

from diagres import _checks
from diagres._precision import converted, float64_home
from diagres.readouts import statistics

# Cholesky loses the digits of the condition number; beyond this one QR takes over.
_MAX_CONDITION = 1e6


def ridge_solve(features: Tensor, targets: Tensor, alpha: float | Tensor) -> tuple[Tensor, Tensor]:
    """Minimise ``|features @ weight + bias - targets|² + alpha·|weight|²``.

    It is solved in float64, on the CPU if the device has no such type, and is differentiable in all
    three arguments.

    Args:
        features: (..., F).
        targets: (..., O), or (...) for one output. A sample with a NaN target is left out.
        alpha: at least 0, which gives the solution of minimum norm.

    Returns:
        ``weight`` (F, O) and ``bias`` (O,), in the promoted dtype of features and targets.

    Examples:
        >>> x = torch.tensor([[0.0], [1.0], [2.0]])
        >>> ridge_solve(x, 2 * x + 1, alpha=0.0)
        (tensor([[2.]]), tensor([1.]))
    """
    value = _checks.number("alpha", alpha)
    x, y = samples(features, targets)
    if not len(x):
        raise ValueError("targets must hold at least one sample that is not NaN, got none")
    dtype = torch.promote_types(x.dtype, y.dtype)
    home = float64_home(features.device)
    x = converted(x, home, torch.float64)
    y = converted(y, home, torch.float64)
    if isinstance(alpha, Tensor):
        penalty = converted(alpha, home, torch.float64)
    else:
        penalty = torch.tensor(value, dtype=torch.float64, device=home)

    x_mean = x.mean(0)
    y_mean = y.mean(0)
    solve = _penalised if value > 0 else _minimum_norm
    weight = solve(x - x_mean, y - y_mean, penalty)
    bias = y_mean - x_mean @ weight
    # Narrowing is a step of its own, so that its gradient is widened only after it has moved.
    return weight.to(dtype).to(features.device), bias.to(dtype).to(features.device)


def solve_products(gram: Tensor, cross: Tensor, alpha: float | Tensor) -> Tensor:
    """Ridge weights with no bias, from ``XᵀX`` and ``XᵀY``. All three may be batches."""
    penalty = torch.as_tensor(alpha, dtype=gram.dtype, device=gram.device)[..., None, None]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # LAPACK's column order would round products differently from a saved copy of the weights.
    return torch.linalg.solve_ex(gram + penalty * identity, cross).result.contiguous()


def samples(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Check features and targets, and return their rows that have a target."""
    for name, tensor in (("features", features), ("targets", targets)):
        _checks.tensor(name, tensor)
        if tensor.is_complex():
            raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if targets.device != features.device:
        raise ValueError(
            f"targets must be on {features.device} like the features, got {targets.device}"
        )
    if features.ndim < 2 or not features.is_floating_point():
        got = f"{features.dtype} of shape {tuple(features.shape)}"
        raise ValueError(f"features must be floating-point, (samples, features); got {got}")
    if targets.shape == features.shape[:-1]:
        targets = targets[..., None]
    if targets.shape[:-1] != features.shape[:-1]:
        raise ValueError(
            f"targets must have shape {(*features.shape[:-1], 'outputs')} to match the features, "
            f"got {tuple(targets.shape)}"
        )
    statistics.check_fits(features.shape[:-1].numel(), features.shape[-1], features.device)
    _checks.finite("features", features)
    _checks.finite("targets", targets, allow_nan=True)
    x = features.flatten(0, -2)
    y = targets.flatten(0, -2)
    missing = y.isnan().any(1)
    return (x[~missing], y[~missing]) if missing.any() else (x, y)


def _penalised(x: Tensor, y: Tensor, alpha: Tensor) -> Tensor:
    dual = x.shape[0] < x.shape[1]
    tall = x.T if dual else x
    identity = torch.eye(tall.shape[1], dtype=x.dtype, device=x.device)
    gram = tall.T @ tall + alpha * identity
    floor = torch.linalg.norm(gram.detach()) / _MAX_CONDITION
    if alpha > floor or not torch.linalg.cholesky_ex(gram.detach() - floor * identity).info:
        factor = torch.linalg.cholesky(gram)
        return (
            x.T @ torch.cholesky_solve(y, factor) if dual else torch.cholesky_solve(x.T @ y, factor)
        )
    # [tall; √α·I] = QR gives gram = RᵀR without forming it.
    q, r = torch.linalg.qr(torch.cat([tall, alpha.sqrt() * identity]))
    top = q[: len(tall)]
    if dual:
        return top @ torch.linalg.solve_triangular(r.T, y, upper=False)
    return torch.linalg.solve_triangular(r, top.T @ y, upper=True)


def _minimum_norm(x: Tensor, y: Tensor, alpha: Tensor) -> Tensor:
    inverse = torch.linalg.pinv(x)
    weight = inverse @ y
    return weight - alpha * (inverse @ (inverse.T @ weight))  # zero, but it carries ∂/∂alpha
