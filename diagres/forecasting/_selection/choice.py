"""Choose the members whose mean forecasts the held-out ends best."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from diagres.forecasting._members import Local, Member
from diagres.forecasting._selection.backtest import (
    Backtest,
    Trial,
    early_starts,
    held_out_starts,
    seasonal_starts,
)
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.intervals import Shape
from diagres.forecasting._windows import cut_at, lengths_of

_CLOSE_TO_BEST = 1.08  # times the best loss: a member further behind would only dilute the mean
_MAX_CONTENDERS = 4  # every subset of them is scored
# A backtest of one stretch is largely luck, and a mean is then the safer bet. The loss of n members
# is divided by n to this power, which favours a pair by about 3%.
_MAX_CAUTION = 0.05
# In a short backtest, one of many members will beat the favourites by luck. So it must win by one
# standard error, and by far more with fewer held-out values than this. Set on single series of M3.
_FEW_VALUES = 20


class Candidates(NamedTuple):
    fallback: Local  # stands in for the others; it competes only if it is listed below
    favourites: Sequence[Member]  # usually the best on such series
    challengers: Sequence[Member] = ()  # must beat the favourites by more than luck
    is_squared: bool = False  # score by squared errors, which aim at the mean and not the median
    shape: Shape = "symmetric"  # of the intervals


def choose_ensemble(
    series: Sequence[Tensor],
    candidates: Candidates,
    progress: Callable[[float], object] = lambda _: None,
) -> Ensemble:
    """Fit each candidate without the end of each series, and keep the best mean for those ends.

    ``progress`` is told of each part of the work, in parts that add up to the number of series.
    """
    backtest, suitable = _plan_backtest(series, candidates)
    part = len(series) / (len(suitable) + 2)  # a part for each trial, and two for what follows
    trials = []
    for member in suitable:
        trials.append(backtest.best_variant(member))
        progress(part)

    is_favourite = [any(member is one for one in candidates.favourites) for member in suitable]
    contenders = close_to_best(backtest, beyond_luck(backtest, trials, is_favourite))
    chosen = min(_nonempty_subsets(contenders), key=lambda group: cautious_loss(backtest, group))
    members = tuple(trial.member.fitted(series) for trial in chosen)
    progress(part)

    spread = backtest.error_spread(chosen, candidates.shape)
    progress(part)
    return Ensemble(candidates.fallback, members, spread)


def beyond_luck(
    backtest: Backtest, trials: Sequence[Trial], is_favourite: Sequence[bool]
) -> list[Trial]:
    """The favourites, and the other trials that clearly beat them all."""
    losses = [_handicapped_loss(backtest, trial) for trial in trials]
    if not any(is_favourite):
        return list(trials)
    held_out = backtest.stretches * backtest.reach
    luck = max(backtest.stretches**-0.5, (_FEW_VALUES / held_out) ** 2)
    limit = min(itertools.compress(losses, is_favourite)) / (1 + luck)
    return [
        trial
        for trial, loss, is_kept in zip(trials, losses, is_favourite, strict=True)
        if is_kept or loss < limit
    ]


def close_to_best(backtest: Backtest, trials: Sequence[Trial]) -> list[Trial]:
    losses = [_handicapped_loss(backtest, trial) for trial in trials]
    limit = min(_CLOSE_TO_BEST * min(losses), sorted(losses)[:_MAX_CONTENDERS][-1])
    return [trial for trial, loss in zip(trials, losses, strict=True) if loss <= limit]


def cautious_loss(backtest: Backtest, trials: Sequence[Trial]) -> float:
    """The loss of the trials' mean, with a discount for their number that evidence wears away."""
    stretches_per_series = backtest.stretches / len(backtest.training)
    caution = _MAX_CAUTION / max(stretches_per_series, 1)
    return backtest.loss_of_mean(trials) / len(trials) ** caution


def _handicapped_loss(backtest: Backtest, trial: Trial) -> float:
    return trial.member.handicap * backtest.loss_of_mean([trial])


def _plan_backtest(
    series: Sequence[Tensor], candidates: Candidates
) -> tuple[Backtest, list[Member]]:
    """The backtest, and the members that suit the data which it leaves them."""
    fallback = candidates.fallback
    lengths = lengths_of(series)
    starts = held_out_starts(lengths, fallback.horizon)
    training = cut_at(series, starts)
    members = [*candidates.favourites, *candidates.challengers]
    suitable = [member for member in members if member.suits(training)]
    if not any(member.learns for member in suitable):
        starts = early_starts(lengths, fallback.horizon, fallback.period)
    if fallback.uses_ends:
        periods = [member.period for member in suitable if isinstance(member, Local)]
        starts = seasonal_starts(lengths, starts, max(periods))
    return Backtest(series, starts, fallback, candidates.is_squared), suitable


def _nonempty_subsets(trials: Sequence[Trial]) -> Iterator[tuple[Trial, ...]]:
    """The smallest first, so that a tie goes to fewer members."""
    for size in range(1, len(trials) + 1):
        yield from itertools.combinations(trials, size)
