"""The ridge readout as a layer."""

import functools
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._arrays import by_name, column_names, real_tensor, warn_if_reordered
from diagres._modules import Device, KeepsPrecision, placed
from diagres._precision import check_can_fit, float64_home, full_precision
from diagres._types import Array, Settings
from diagres._warnings import PrecisionWarning, warn
from diagres.readouts import passes
from diagres.readouts._online import Learner
from diagres.readouts.distributed import Group, failing_together, gather_objects
from diagres.readouts.functional import ridge_solve, samples
from diagres.readouts.notes import Notes, warn_if_cancelling
from diagres.readouts.policy import Alpha, Policy, given_alphas
from diagres.readouts.problem import Outcome, Problem, Source
from diagres.readouts.statistics import Factor, Statistics, moved
from diagres_kernels.checks import expect

_BLOCK_ELEMENTS = 1 << 22
ONLINE_KEY = "_online"  # in a state_dict, from the first `ESN.fit_online` until the next fit

Validation = tuple[Array, Array]


class NotFittedError(RuntimeError, ValueError):
    """A model was asked for predictions before it was fitted."""


class Ridge(KeepsPrecision):
    """A linear map fitted in closed form: ``features @ weight + bias``.

    Args:
        in_features: features of each sample.
        out_features: targets of each sample.
        alpha: the penalty on ``|weight|²``. A sequence, or "auto", is searched at the cost of one
            decomposition: on validation data if given, else by generalised cross-validation.
        solver: "cholesky" works from the Gram matrix. "qr" never squares the condition number.
            "auto" uses the first where it is accurate, and otherwise the second.
        device: of the weights.
        dtype: of the weights.

    Attributes:
        selected_alpha: the alpha of the current weights; None before fitting.
        selected_solver: "cholesky" or "qr".
        search: the candidate alphas and their mean squared errors, if there were several.

    Examples:
        >>> x = torch.arange(10.0)[:, None]
        >>> Ridge(1, 1, alpha=1e-9).fit(x, 2 * x + 1)(torch.tensor([[20.0]]))
        tensor([[41.]])
    """

    weight: Tensor
    bias: Tensor
    # Defaults for pickles that were written before these existed.
    _notes = Notes()
    _is_unsolved = False
    _online: Learner | None = None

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
        self._notes = Notes()
        self._is_unsolved = False
        self._online = None

    def forward(self, features: Tensor) -> Tensor:
        """Map (..., in_features) to (..., out_features), in the features' dtype.

        Args:
            features: (..., in_features).
        """
        self._check_fitted()
        if not isinstance(features, Tensor):
            named = by_name("features", features, self._notes.input_names)
            is_integer = np.asarray(features).dtype.kind in "biu"
            features = real_tensor("features", named).to(self.weight.device)
            features = features.to(self.weight.dtype) if is_integer else features
        self._check_width("features", features, self.in_features)
        weight, bias = self._check_weights(self.in_features, self.out_features)
        dtype = features.dtype if features.is_floating_point() else weight.dtype
        working = torch.promote_types(dtype, weight.dtype)
        with full_precision(features.device):
            return (features.to(working) @ weight.to(working) + bias.to(working)).to(dtype)

    def fit(self, features: Array, targets: Array, validation: Validation | None = None) -> Self:
        """Fit on features (..., in_features) and targets, skipping samples with a NaN target.

        Float64 features make the layer float64. If features, targets or alpha require gradients,
        the weights carry them.

        Args:
            features: (..., in_features).
            targets: (..., out_features), with NaN for a sample to skip.
            validation: (features, targets) that choose alpha.
        """
        notes = Notes(input_names=column_names(features), target_names=column_names(targets))
        x, y = self._samples(features, targets, notes)
        self._fit_samples(x, y, notes, validation=self._held_out(validation, notes))
        alpha = self.alpha if isinstance(self.alpha, Tensor) and not self.alpha.ndim else None
        if torch.is_grad_enabled() and any(
            t is not None and t.requires_grad for t in (x, y, alpha)
        ):
            assert self.selected_alpha is not None
            weight, bias = ridge_solve(x, y, self.selected_alpha if alpha is None else alpha)
            self.weight, self.bias = weight.to(self.weight.dtype), bias.to(self.weight.dtype)
        return self

    def partial_fit(self, features: Array, targets: Array, *, solve: bool = True) -> Self:
        """Add samples, without gradients. ``solve=False`` leaves the solution to `solve`.

        Args:
            features: (..., in_features).
            targets: (..., out_features), with NaN for a sample to skip.
        """
        notes = self._notes
        if self.statistics is None:
            notes = Notes(input_names=column_names(features), target_names=column_names(targets))
        self._fit_samples(*self._samples(features, targets, notes), notes, resume=True, solve=solve)
        return self

    def solve(self, validation: Validation | None = None, *, group: Group = None) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes.

        Args:
            validation: (features, targets) that choose alpha.
        """
        self._solve_stored(self._held_out(validation, self._notes), None, group)
        return self

    def drop_statistics(self) -> Self:
        """Free the O(F²) statistics, which copies and pickles carry too. The weights stay."""
        if self._is_unsolved:
            raise ValueError(
                "the statistics hold data that is not in the weights; call solve first"
            )
        self.statistics = None
        self._online = None
        return self

    def set_weights(self, weight: Tensor, bias: Tensor, alpha: float) -> None:
        """Adopt weights that were fitted elsewhere with the penalty ``alpha``.

        Args:
            weight: (in_features, out_features).
            bias: (out_features,).
        """
        self._write(weight, bias, alpha)
        self._notes = replace(self._notes, coarsest_rounding=None)
        warn_if_cancelling(self._notes, weight, alpha, self.weight.dtype)

    def settings(self) -> Settings:
        sizes: Settings = {"in_features": self.in_features, "out_features": self.out_features}
        return sizes | self._solver_settings()

    def get_extra_state(self) -> Tensor:
        """The selected alpha, as raw bytes that no change of precision can round.

        With none it is NaN, whose sign tells whether there was data that nobody has solved.
        """
        missing = -math.nan if self._is_unsolved else math.nan
        alpha = missing if self.selected_alpha is None else self.selected_alpha
        return torch.from_numpy(np.array([alpha], "<f8").view(np.uint8))

    def set_extra_state(self, state: Tensor) -> None:
        self.reset()
        alpha = float(state.to("cpu", torch.uint8, copy=True).numpy().view("<f8")[0])
        self.selected_alpha = None if math.isnan(alpha) else alpha
        self._is_unsolved = math.copysign(1, alpha) < 0 and math.isnan(alpha)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, selected_alpha={self.selected_alpha}"

    def __getstate__(self) -> dict[str, object]:
        """Copies leave the graph behind, as torch requires."""
        buffers = {"weight": self.weight.detach(), "bias": self.bias.detach()}
        return super().__getstate__() | {"_buffers": buffers}

    def _check_fitted(self) -> None:
        if self.selected_alpha is None:
            raise NotFittedError("the readout is not fitted; call fit before predicting")

    def _check_weights(self, in_features: int, out_features: int) -> tuple[Tensor, Tensor]:
        """Return the weight and the bias, which a user may have replaced, if they are this size."""
        weight = self.weight
        bias = self.bias
        expect("readout.weight", weight, (in_features, out_features))
        expect("readout.bias", bias, (out_features,))
        return weight, bias

    def _solver_settings(self) -> Settings:
        given = given_alphas(self.alpha)
        alpha = "auto" if given is None else given[0] if len(given) == 1 else given
        return {"alpha": alpha, "solver": self.solver}

    def _problem(
        self,
        dtype: torch.dtype,
        *,
        resume: bool = False,
        validation: Statistics | None = None,
        penalty_basis: Tensor | None = None,
        group: Group = None,
    ) -> Problem:
        """Describe a fit on features of ``dtype``; ``resume`` keeps the samples seen so far."""
        previous = self.statistics if resume else None
        with failing_together(group):
            if resume:
                self._check_can_continue("partial_fit")
        precision = max(torch.finfo(dtype).eps, self._precision if previous else 0.0)
        return Problem(
            policy=self._policy(precision),
            outputs=self.out_features,
            device=self.weight.device,
            resume=resume,
            previous=previous,
            validation=validation,
            penalty_basis=penalty_basis,
            group=group,
        )

    def _check_can_continue(self, method: str) -> None:
        if self._online is not None:
            raise ValueError(
                f"{method} cannot continue what fit_online has learned; go on with fit_online, or "
                "start afresh with fit or readout.reset()"
            )
        if self.statistics is None and (self.selected_alpha is not None or self._is_unsolved):
            raise ValueError(
                f"{method} cannot continue a readout whose statistics were dropped or not saved; "
                "save with statistics=True, or start afresh with fit or readout.reset()"
            )

    def _policy(self, precision: float) -> Policy:
        return Policy(self.in_features, given_alphas(self.alpha), self.solver, precision)

    def _solve_stored(
        self, validation: Statistics | None, penalty_basis: Tensor | None, group: Group
    ) -> None:
        """Solve from the stored statistics, merged across ``group``, which stay as they are."""
        problem = self._problem(
            torch.float64, validation=validation, penalty_basis=penalty_basis, group=group
        )
        statistics = problem.merged(self.statistics)
        if statistics is None:
            raise ValueError("there is nothing to solve: call partial_fit with some targets first")
        policy = self._policy(max(gather_objects(self._precision, group)))
        solution = problem.solve(statistics, policy.candidates(statistics))
        self._adopt(Outcome(self.statistics, self._precision, solution), self._notes)
        if not policy.resolves(statistics, solution.alpha):
            warn(
                PrecisionWarning,
                f"alpha {solution.alpha:.3g} is below what the stored Gram matrix resolves, so the "
                "weights are inexact; fit again with this alpha, or with solver='qr'",
            )

    def _adopt(self, outcome: Outcome, notes: Notes) -> None:
        """The only write of a fit, so that a failure before it changes nothing."""
        rounding = self._notes.coarsest_rounding
        if (solution := outcome.solution) is not None:
            self._write(solution.weight, solution.bias, solution.alpha)
            self.selected_solver = solution.solver
            rounding = solution.coarsest_rounding
            self.search = None if solution.errors is None else (solution.alphas, solution.errors)
        self.statistics = outcome.statistics
        self._online = None
        self._precision = outcome.precision
        self._is_unsolved = solution is None and outcome.statistics is not None
        self._notes = replace(notes, coarsest_rounding=rounding)

    def _adopt_online(self, learner: Learner, solution: np.ndarray, notes: Notes) -> None:
        """As `_adopt`. ``solution`` is the bias, and then the weight."""
        bias, weight = torch.from_numpy(solution.copy()).tensor_split([1])
        self._write(weight, bias[0], learner.alpha)
        self.reset()
        self.selected_alpha = learner.alpha
        self.selected_solver = "qr"
        self._online = learner
        self._notes = notes

    def _write(self, weight: Tensor, bias: Tensor, alpha: float) -> None:
        expect("weight", weight, (self.in_features, self.out_features))
        expect("bias", bias, (self.out_features,))
        with torch.inference_mode(False):  # so that a fit in that mode can be used outside it
            weight, bias = (
                placed(t, self.weight.device, self.weight.dtype) for t in (weight, bias)
            )
        _checks.finite(f"the readout's weights in {weight.dtype}", torch.cat([weight, bias[None]]))
        self.weight = weight
        self.bias = bias
        self.selected_alpha = alpha

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The statistics follow the device, and stay float64."""
        before = self.weight
        super()._apply(fn, recurse)
        device = self.weight.device
        dtype = self.weight.dtype
        if self.statistics and device.type != "meta" and float64_home(device) == device:
            self.statistics = moved(self.statistics, device)
            self.search = self.search and (self.search[0].to(device), self.search[1].to(device))
        if dtype != before.dtype and self.statistics:  # the reservoir has been rounded too
            self._precision = max(self._precision, torch.finfo(dtype).eps)
        if self.selected_alpha is not None:
            warn_if_cancelling(self._notes, before, self.selected_alpha, dtype)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._online is not None:
            destination[prefix + ONLINE_KEY] = self._online.to_bytes()
        metadata = getattr(destination, "_metadata", {})
        metadata.setdefault(prefix[:-1], {})["notes"] = asdict(self._notes)

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        stored = state_dict.pop(prefix + ONLINE_KEY, None)
        sizes = self.in_features, self.out_features
        learner = None if stored is None else Learner.from_bytes(stored, *sizes)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        if learner is not None:
            self._online = learner
        if (weight := state_dict.get(prefix + "weight")) is not None:
            self._notes = Notes.from_dict(metadata.get("notes", {}))
            if self.selected_alpha is not None:
                warn_if_cancelling(self._notes, weight, self.selected_alpha, self.weight.dtype)

    def _held_out(self, validation: Validation | None, notes: Notes) -> Statistics | None:
        if validation is None:
            return None
        features, targets, lengths = _checks.validation(validation)
        if lengths is not None:
            raise TypeError("validation must be (features, targets), as samples have no lengths")
        statistics, _ = _source(*self._samples(features, targets, notes))(Factor, None)
        if statistics is None:
            raise ValueError("validation must hold at least one target that is not NaN, got none")
        return statistics

    def _samples(self, features: Array, targets: Array, notes: Notes) -> tuple[Tensor, Tensor]:
        check_can_fit(self.weight.device)
        warn_if_reordered(features, targets)
        x = real_tensor("features", by_name("features", features, notes.input_names))
        y = real_tensor("targets", by_name("targets", targets, notes.target_names))
        if not x.is_floating_point():
            x = x.double()
        x, y = samples(x.to(self.weight.device), y.to(self.weight.device))
        self._check_width("features", x, self.in_features)
        self._check_width("targets", y, self.out_features)
        return x, y

    def _fit_samples(
        self,
        x: Tensor,
        y: Tensor,
        notes: Notes,
        *,
        resume: bool = False,
        solve: bool = True,
        validation: Statistics | None = None,
    ) -> None:
        before = self.weight, self.bias
        if x.dtype == torch.float64:
            self.weight = self.weight.double()
            self.bias = self.bias.double()
        try:
            problem = self._problem(x.dtype, resume=resume, validation=validation)
            self._adopt(problem.collect(_source(x, y), len(x), solve=solve)[0], notes)
        except BaseException:
            self.weight, self.bias = before
            raise

    @staticmethod
    def _check_width(name: str, tensor: Tensor, width: int) -> None:
        if tensor.shape[-1:] != (width,):
            raise ValueError(f"{name} must have shape (..., {width}), got {tuple(tensor.shape)}")


def _source(x: Tensor, y: Tensor) -> Source[None]:
    def read(add: passes.AddRows) -> tuple[Statistics | None, None]:
        statistics = None
        rows = max(4 * x.shape[1], _BLOCK_ELEMENTS // x.shape[1])
        for start in range(0, len(x), rows):
            statistics = add(statistics, x[start : start + rows], y[start : start + rows])
        return statistics, None

    return functools.partial(passes.summarise, read)
