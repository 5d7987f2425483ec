"""Scan samples that come at uneven times, each held for the gap that leads up to it.

An input that is held for Δ steps gives ``h[t] = λ^Δ·h[t-1] + (1 - λ^Δ) / (1 - λ)·x[t]``, which for
a whole Δ is that input repeated Δ times.
"""

import torch
from torch import Tensor

from diagres import _checks
from diagres._precision import widest_dtype
from diagres.ops._per_step import mixed_scan
from diagres.ops.stepping import is_exporting_to_onnx
from diagres_kernels import layout

# The check reads values, so a compiler must keep it out of its CUDA graphs.
torch.library.define(
    "diagres::check_elapsed", "(Tensor elapsed) -> Tensor", tags=(torch.Tag.cudagraph_unsafe,)
)


def check_form(elapsed: Tensor, inputs: Tensor) -> None:
    """There is one real number for each step of ``inputs``."""
    _checks.tensor("elapsed", elapsed)
    if elapsed.is_complex() or elapsed.dtype == torch.bool:
        raise TypeError(f"elapsed must be real numbers of steps, got {elapsed.dtype}")
    if elapsed.shape != inputs.shape[:-1]:
        raise ValueError(
            f"elapsed must have shape {tuple(inputs.shape[:-1])}, like the input less its last "
            f"axis; got {tuple(elapsed.shape)}"
        )
    if elapsed.device != inputs.device:
        raise ValueError(f"elapsed must be on {inputs.device} like the input, got {elapsed.device}")


def held_scan(
    eigenvalues: Tensor, drive: Tensor, elapsed: Tensor, initial: Tensor, pairs: int, backend: str
) -> Tensor:
    """The states (batch, time, width) of packed ``eigenvalues``, with gaps (batch, time)."""
    # A rounded λ^Δ is off in the same way at every step, and a slow mode adds those errors up.
    wide = widest_dtype(drive.device)
    gaps = elapsed.to(wide)[..., None]
    if not is_exporting_to_onnx():  # which has no way to raise
        gaps = gaps + torch.ops.diagres.check_elapsed(
            gaps.detach()
        )  # zero, so that it is not dropped
    factors, gains = (t.to(eigenvalues.dtype) for t in _held(eigenvalues.to(wide), gaps, pairs))
    return mixed_scan(factors, layout.multiply(gains, drive, pairs), initial, pairs, backend)


def _held(eigenvalues: Tensor, gaps: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """``λ^Δ`` and ``(1 - λ^Δ) / (1 - λ)``, packed.

    A negative real λ has no real power at a fractional Δ. Like every real mode it keeps the real
    part, which is right at each whole Δ.
    """
    paired_re, paired_im, real = layout.split(eigenvalues, pairs)
    re = torch.cat([paired_re, real])
    im = torch.cat([paired_im, torch.zeros_like(real)])
    is_zero = re.square() + im.square() == 0
    distance = (re - 1).square() + im.square()  # from 1, squared

    # λ^Δ - 1, by expm1 and a half-angle, which lose nothing as λ nears 1.
    safe_re = torch.where(is_zero, 1, re)
    growth = gaps * _log_modulus(safe_re, im)
    angle = gaps * torch.atan2(im, safe_re)
    change_re = torch.expm1(growth) * angle.cos() - 2 * (angle / 2).sin().square()
    change_im = growth.exp() * angle.sin()
    # Zero has no logarithm. Its powers are 1, then λ itself for the sake of its gradient, and 0.
    change_re = torch.where(is_zero, (gaps == 1) * re - (gaps > 0).to(re.dtype), change_re)
    change_im = torch.where(is_zero, (gaps == 1) * im, change_im)

    # Divide by λ - 1. Where that would lose the gradient's digits, take the tangent at λ = 1, whose
    # height is Δ and slope Δ·(Δ - 1) / 2; what it leaves out is below one rounding.
    is_one = distance * (1 + gaps).square() < torch.finfo(re.dtype).eps
    norm = torch.where(is_one, 1, distance)
    slope = gaps * (gaps - 1) / 2
    gain_re = (change_re * (re - 1) + change_im * im) / norm
    gain_im = (change_im * (re - 1) - change_re * im) / norm
    gain_re = torch.where(is_one, gaps + slope * (re - 1), gain_re)
    gain_im = torch.where(is_one, slope * im, gain_im)

    def packed(re: Tensor, im: Tensor) -> Tensor:
        return layout.join(re[..., :pairs], im[..., :pairs], re[..., pairs:])

    return packed(1 + change_re, change_im), packed(gain_re, gain_im)


def _log_modulus(re: Tensor, im: Tensor) -> Tensor:
    """``log |λ|``, with all its digits both near the unit circle and near zero."""
    square = re.square() + im.square()
    is_small = square < 0.5
    excess = torch.where(is_small, 0.0, (re - 1) * (re + 1) + im.square())
    return torch.where(is_small, square.log(), excess.log1p()) / 2


def _check_values(elapsed: Tensor) -> Tensor:
    is_valid = elapsed.isfinite() & (elapsed >= 0)
    if elapsed.is_cuda and torch.cuda.is_current_stream_capturing():
        torch._assert_async(is_valid.all())  # a CUDA graph cannot read values, but it can stop
    elif not is_valid.all():
        raise ValueError(f"elapsed must be finite and not negative, got {elapsed[~is_valid][0]:g}")
    return elapsed.new_zeros(())


torch.library.impl("diagres::check_elapsed", "default", _check_values)
torch.library.register_fake("diagres::check_elapsed", lambda elapsed: elapsed.new_zeros(()))
torch.library.register_vmap(
    "diagres::check_elapsed", lambda _, __, gaps: (torch.ops.diagres.check_elapsed(gaps), None)
)
