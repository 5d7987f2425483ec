"""From rows of data to a solved readout, with statistics no costlier than accuracy requires."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from diagres.readouts import solvers
from diagres.readouts.distributed import Group, failing_together, gather_objects, merge_across
from diagres.readouts.notes import coarsest_rounding
from diagres.readouts.policy import Policy
from diagres.readouts.statistics import (
    Factor,
    Moments,
    Statistics,
    StatisticsClass,
    check_fits,
    merge,
)

Extra = TypeVar("Extra")
# Reads the data into statistics of a class, helped by the moments that were just rejected.
Source = Callable[[StatisticsClass, Moments | None], tuple[Statistics | None, Extra]]


@dataclass(frozen=True)
class Outcome:
    """All that a fit changes in a readout."""

    statistics: Statistics | None
    precision: float  # the machine epsilon of the coarsest features in the statistics
    solution: solvers.Solution | None


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A fit, less its new rows.

    With a ``penalty_basis`` Q the penalty is ``|Q @ weight|²`` on the leading features, and the
    statistics that are kept are those of ``features @ Q⁻¹``, where it is plain.
    """

    policy: Policy
    outputs: int
    device: torch.device
    resume: bool
    previous: Statistics | None
    validation: Statistics | None
    penalty_basis: Tensor | None
    group: Group

    def collect(
        self, source: Source[Extra], count: int, *, solve: bool, factor_is_cheap: bool = False
    ) -> tuple[Outcome, Extra]:
        """Read about ``count`` rows on this process, once or twice; pass the source's extra on."""
        policy = self.policy
        group = self.group
        rejected = None
        counts, cheap = zip(*gather_objects((count, factor_is_cheap), group), strict=True)
        count = sum(counts) + (self.previous.count if self.previous else 0)
        attempts = policy.kinds(count, self.previous)
        gambles = False
        if all(cheap) and Factor in attempts:
            attempts = [Factor]
        elif solve and not self.resume and policy.may_gamble(count):
            attempts = [Moments, Factor]
            gambles = True

        for wanted in attempts:
            with failing_together(group):
                check_fits(count, policy.features, self.device)
                local, extra = source(wanted, rejected)
                if local and not local.squares().isfinite().all():
                    raise ValueError(
                        "the features are too large or not finite; scale the inputs, or lower the "
                        "spectral radius"
                    )
            previous = self.previous
            added = self.merged(self._plain(local))
            if isinstance(previous, Factor) and isinstance(added, Moments):
                previous = previous.as_moments()
            if (statistics := merge(previous, added)) is None:
                if self.resume:
                    return Outcome(None, 0.0, None), extra
                raise ValueError("targets must hold at least one sample that is not NaN, got none")
            alphas = policy.candidates(statistics)
            solution = None
            if gambles and isinstance(statistics, Moments):
                solution = self._gamble(statistics)
                is_accepted = solution is not None
            else:
                is_accepted = policy.accepts(statistics, float(alphas.min()))
            if all(gather_objects(is_accepted, group)):
                if solve:
                    solution = solution or self.solve(statistics, alphas)
                return Outcome(statistics, policy.precision, solution), extra
            rejected = local if isinstance(local, Moments) else None
        raise ValueError(
            f"the Gram matrix is too ill-conditioned for solver='cholesky' at alpha "
            f"{float(alphas.min()):.3g}; use solver='auto' or 'qr', or a larger alpha"
        )

    def merged(self, local: Statistics | None) -> Statistics | None:
        return merge_across(local, self.policy.features + self.outputs, self.device, self.group)

    def solve(self, statistics: Statistics, alphas: Tensor) -> solvers.Solution:
        return self._finish(statistics, self._search(statistics, alphas))

    def _gamble(self, moments: Moments) -> solvers.Solution | None:
        if len(alphas := self.policy.resolved_candidates(moments)) < 2:
            return None
        solution = self._search(moments, alphas)
        return self._finish(moments, solution) if self.policy.confirms(moments, solution) else None

    def _search(self, statistics: Statistics, alphas: Tensor) -> solvers.Solution:
        validation = self._plain(self.validation)
        solution = solvers.solve(statistics, self.policy.features, alphas, validation)
        if solution is None:
            raise ValueError("the Gram matrix is not positive definite; use solver='qr'")
        return solution

    def _finish(self, statistics: Statistics, solution: solvers.Solution) -> solvers.Solution:
        weight = solution.weight
        rounding = coarsest_rounding(statistics, solution.weight)
        if self.penalty_basis is not None:
            leading, rest = weight.tensor_split([len(self.penalty_basis)])
            weight = torch.cat([torch.linalg.solve(self.penalty_basis, leading), rest])
        return replace(solution, weight=weight, coarsest_rounding=rounding)

    def _plain(self, statistics: Statistics | None) -> Statistics | None:
        if statistics is None or self.penalty_basis is None:
            return statistics
        return statistics.transformed(torch.linalg.inv(self.penalty_basis))
