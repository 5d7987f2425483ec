"""The ridge readout as a layer."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import Device, placed
from diagres.readouts import solvers
from diagres.readouts.distributed import Group, failing_together, gather_objects, merge_across
from diagres.readouts.functional import ridge_solve, samples
from diagres.readouts.passes import Passes
from diagres.readouts.policy import Alpha, Kind, Policy, given_alphas
from diagres.readouts.statistics import Factor, Statistics, check_fits, merge

_BLOCK_ELEMENTS = 1 << 22


class NotFittedError(RuntimeError, ValueError):
    """A model was asked for predictions before it was fitted."""


class Ridge(nn.Module):
    """A linear map fitted in closed form: ``features @ weight + bias``.

    Args:
        alpha: the penalty on ``|weight|²``. A sequence, or "auto", is searched at the cost of one
            decomposition: on validation data if given, else by generalised cross-validation.
        solver: "cholesky" works from the Gram matrix. "qr" never squares the condition number.
            "auto" uses the first where it is accurate, and otherwise the second.

    Attributes:
        selected_alpha: the alpha of the current weights; None before fitting.
        selected_solver: "cholesky" or "qr".
        search: the candidate alphas and their mean squared errors, if there were several.

    Example:
        >>> x = torch.arange(10.0)[:, None]
        >>> Ridge(1, 1, alpha=1e-9).fit(x, 2 * x + 1)(torch.tensor([[20.0]]))
        tensor([[41.]])
    """

    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        alpha: Alpha = "auto",
        solver: str = "auto",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = _checks.integer("in_features", in_features)
        self.out_features = _checks.integer("out_features", out_features)
        self.alpha = alpha
        given_alphas(alpha)
        self.solver = _checks.choice("solver", solver, ("auto", "cholesky", "qr"))
        weight = torch.zeros(
            in_features, out_features, device=device, dtype=_checks.real_dtype(dtype)
        )
        self.register_buffer("weight", weight)
        self.register_buffer("bias", weight.new_zeros(out_features))
        self.reset()

    def reset(self) -> None:
        """Forget everything that was fitted."""
        self.statistics: Statistics | None = None
        self.selected_alpha: float | None = None
        self.selected_solver: str | None = None
        self.search: tuple[Tensor, Tensor] | None = None
        self._precision = 0.0  # of the coarsest features in the statistics

    def forward(self, features: Tensor) -> Tensor:
        """Map (..., in_features) to (..., out_features), in the features' dtype."""
        self.check_fitted()
        if not isinstance(features, Tensor):
            features = torch.tensor(np.array(features), device=self.weight.device)
        self._check_width("features", features, self.in_features)
        if not features.is_floating_point():
            features = features.to(self.weight.dtype)
        return features @ self.weight.to(features.dtype) + self.bias.to(features.dtype)

    def fit(self, features: Any, targets: Any, validation: tuple[Any, Any] | None = None) -> Self:
        """Fit on features (..., in_features) and targets, skipping samples with a NaN target.

        Float64 features make the layer float64. If features, targets or alpha require gradients,
        the weights carry them.
        """
        x, y = self._samples(features, targets)
        held_out = None
        if validation is not None:
            held_out = _summariser(*self._samples(*validation))(Factor)
            if held_out is None:
                raise ValueError(
                    "validation must hold at least one target that is not NaN, got none"
                )
        self._fit_samples(x, y, validation=held_out)
        alpha = self.alpha if isinstance(self.alpha, Tensor) and not self.alpha.ndim else None
        if torch.is_grad_enabled() and any(
            t is not None and t.requires_grad for t in (x, y, alpha)
        ):
            assert self.selected_alpha is not None
            weight, bias = ridge_solve(x, y, self.selected_alpha if alpha is None else alpha)
            self.weight, self.bias = weight.to(self.weight.dtype), bias.to(self.weight.dtype)
        return self

    def partial_fit(self, features: Any, targets: Any, *, solve: bool = True) -> Self:
        """Add samples, without gradients. ``solve=False`` leaves the solution to `resolve`."""
        self._fit_samples(*self._samples(features, targets), resume=True, solve=solve)
        return self

    def fit_statistics(
        self,
        summarise: Callable[[Kind], Statistics | None],
        count: int,
        dtype: torch.dtype,
        *,
        resume: bool = False,
        solve: bool = True,
        validation: Statistics | None = None,
        penalty_basis: Tensor | None = None,
        group: Group = None,
    ) -> None:
        """Fit on data that ``summarise`` reads, once or twice. A failure changes nothing.

        Args:
            count: about how many samples it reads on this process.
            dtype: the precision of its features.
            resume: keep the samples seen so far.
            solve: False only stores the statistics.
            penalty_basis: Q, to penalise ``|Q @ weight|²`` on the leading features. The statistics
                must then be of ``features @ Q⁻¹``.
        """
        device, previous = self.weight.device, self.statistics if resume else None
        with failing_together(group):
            if resume and previous is None and self.selected_alpha is not None:
                raise ValueError(
                    "partial_fit cannot continue a readout that was loaded or converted, because "
                    "its statistics are not saved; call fit, or readout.reset() to start afresh"
                )
        count = sum(gather_objects(count, group)) + (previous.count if previous else 0)
        precision = max(torch.finfo(dtype).eps, self._precision if previous else 0.0)
        policy = self._policy(precision)

        for kind in policy.kinds(count, previous):
            with failing_together(group):
                check_fits(count, self.in_features, device)
                local = summarise(kind)
                if local and not local.squares().isfinite().all():
                    raise ValueError(
                        "the features are too large or not finite; scale the inputs, or lower the "
                        "spectral radius"
                    )
            columns = self.in_features + self.out_features
            statistics = merge(previous, merge_across(local, columns, device, group))
            if statistics is None:
                if resume:
                    return
                raise ValueError("targets must hold at least one sample that is not NaN, got none")
            alphas = policy.candidates(statistics)
            accurate = policy.accepts(statistics, float(alphas.min()))
            if all(gather_objects(accurate, group)):
                break
        else:
            raise ValueError(
                f"the Gram matrix is too ill-conditioned for solver='cholesky' at alpha "
                f"{float(alphas.min()):.3g}; use solver='auto' or 'qr', or a larger alpha"
            )
        if solve:
            self._solve(statistics, alphas, validation, penalty_basis)
        self.statistics, self._precision = statistics, precision

    def resolve(
        self,
        validation: Statistics | None = None,
        penalty_basis: Tensor | None = None,
        group: Group = None,
    ) -> None:
        """Solve from the stored statistics, merged across ``group``, which stay as they are."""
        columns = self.in_features + self.out_features
        statistics = merge_across(self.statistics, columns, self.weight.device, group)
        if statistics is None:
            raise ValueError("there is nothing to solve: call partial_fit with some targets first")
        alphas = self._policy(max(gather_objects(self._precision, group))).candidates(statistics)
        self._solve(statistics, alphas, validation, penalty_basis)

    def set_weights(self, weight: Tensor, bias: Tensor, alpha: float) -> None:
        """Adopt weights that were fitted elsewhere with the penalty ``alpha``."""
        self._check_width("weight", weight.T, self.in_features)
        self._check_width("bias", bias, self.out_features)
        with torch.inference_mode(False):  # so that a fit in that mode can be used outside it
            weight, bias = (
                placed(t, self.weight.device, self.weight.dtype) for t in (weight, bias)
            )
        _checks.finite(f"the readout's weights in {weight.dtype}", torch.cat([weight, bias[None]]))
        self.weight, self.bias, self.selected_alpha = weight, bias, alpha

    def check_fitted(self) -> None:
        if self.selected_alpha is None:
            raise NotFittedError("the readout is not fitted; call fit before predicting")

    def settings(self) -> dict[str, Any]:
        sizes = {"in_features": self.in_features, "out_features": self.out_features}
        return sizes | self.solver_settings()

    def solver_settings(self) -> dict[str, Any]:
        given = given_alphas(self.alpha)
        alpha = "auto" if given is None else given[0] if len(given) == 1 else given
        return {"alpha": alpha, "solver": self.solver}

    def get_extra_state(self) -> Tensor:
        """The selected alpha, or NaN, as raw bytes that no change of precision can round."""
        alpha = math.nan if self.selected_alpha is None else self.selected_alpha
        return torch.from_numpy(np.array([alpha], "<f8").view(np.uint8))

    def set_extra_state(self, state: Tensor) -> None:
        self.reset()
        alpha = float(state.to("cpu", torch.uint8).numpy().view("<f8")[0])
        self.selected_alpha = None if math.isnan(alpha) else alpha

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, selected_alpha={self.selected_alpha}"

    def __getstate__(self) -> dict[str, Any]:
        """Copies leave the graph behind, as torch requires."""
        buffers = {"weight": self.weight.detach(), "bias": self.bias.detach()}
        return super().__getstate__() | {"_buffers": buffers}

    def _policy(self, precision: float) -> Policy:
        return Policy(self.in_features, given_alphas(self.alpha), self.solver, precision)

    def _solve(
        self,
        statistics: Statistics,
        alphas: Tensor,
        validation: Statistics | None,
        penalty_basis: Tensor | None,
    ) -> None:
        solution = solvers.solve(statistics, self.in_features, alphas, validation)
        if solution is None:
            raise ValueError("the Gram matrix is not positive definite; use solver='qr'")
        weight = solution.weight
        if penalty_basis is not None:
            size = len(penalty_basis)
            weight = torch.cat([torch.linalg.solve(penalty_basis, weight[:size]), weight[size:]])
        self.set_weights(weight, solution.bias, solution.alpha)
        self.selected_solver = "qr" if isinstance(statistics, Factor) else "cholesky"
        self.search = None if solution.errors is None else (solution.alphas, solution.errors)

    def _samples(self, features: Any, targets: Any) -> tuple[Tensor, Tensor]:
        x, y = (
            v if isinstance(v, Tensor) else torch.tensor(np.array(v)) for v in (features, targets)
        )
        if not (x.is_floating_point() or x.is_complex()):
            x = x.double()
        x, y = samples(x.to(self.weight.device), y.to(self.weight.device))
        self._check_width("features", x, self.in_features)
        self._check_width("targets", y, self.out_features)
        return x, y

    def _fit_samples(self, x: Tensor, y: Tensor, **options: Any) -> None:
        before = self.weight, self.bias
        if x.dtype == torch.float64:
            self.weight, self.bias = self.weight.double(), self.bias.double()
        try:
            self.fit_statistics(_summariser(x, y), len(x), x.dtype, **options)
        except BaseException:
            self.weight, self.bias = before
            raise

    @staticmethod
    def _check_width(name: str, tensor: Tensor, width: int) -> None:
        if tensor.shape[-1:] != (width,):
            raise ValueError(f"{name} must have shape (..., {width}), got {tuple(tensor.shape)}")


def _summariser(x: Tensor, y: Tensor) -> Callable[[Kind], Statistics | None]:
    def read() -> Iterator[Tensor]:
        rows = max(4 * x.shape[1], _BLOCK_ELEMENTS // x.shape[1])
        for start in range(0, len(x), rows):
            yield torch.cat([part[start : start + rows].double() for part in (x, y)], 1)

    return functools.partial(Passes().summarise, read=read)
