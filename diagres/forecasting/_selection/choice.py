"""Choose the members whose mean forecasts the held-out ends best."""

import itertools
from collections.abc import Iterator, Sequence

from torch import Tensor

from diagres.forecasting._members import Local, Member
from diagres.forecasting._selection.backtest import Backtest, Trial, early_starts, held_out_starts
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._windows import cut_at, lengths_of

_CLOSE_TO_BEST = 1.08  # times the best loss: a member further behind would only dilute the mean
# A backtest of one stretch is largely luck, and a mean is then the safer bet. The loss of n members
# is divided by n to this power, which favours a pair by about 3%.
_MAX_CAUTION = 0.05


def choose_ensemble(
    series: Sequence[Tensor], fallback: Local, candidates: Sequence[Member]
) -> Ensemble:
    """Fit each candidate without the end of each series, and keep the best mean for those ends."""
    backtest, suitable = _plan_backtest(series, fallback, candidates)
    trials = [backtest.fallback, *map(backtest.best_variant, suitable)]
    contenders = close_to_best(backtest, trials)
    chosen = min(_nonempty_subsets(contenders), key=lambda group: cautious_loss(backtest, group))
    members = tuple(trial.member.fitted(series) for trial in chosen)
    return Ensemble(fallback, members, backtest.error_spread(chosen))


def close_to_best(backtest: Backtest, trials: Sequence[Trial]) -> list[Trial]:
    losses = [trial.member.handicap * backtest.loss_of_mean([trial]) for trial in trials]
    limit = _CLOSE_TO_BEST * min(losses)
    return [trial for trial, loss in zip(trials, losses, strict=True) if loss <= limit]


def cautious_loss(backtest: Backtest, trials: Sequence[Trial]) -> float:
    """The loss of the trials' mean, with a discount for their number that evidence wears away."""
    stretches_per_series = backtest.stretches / len(backtest.training)
    caution = _MAX_CAUTION / max(stretches_per_series, 1)
    return backtest.loss_of_mean(trials) / len(trials) ** caution


def _plan_backtest(
    series: Sequence[Tensor], fallback: Local, candidates: Sequence[Member]
) -> tuple[Backtest, list[Member]]:
    """The backtest, and the candidates that suit the data which it leaves them."""
    lengths = lengths_of(series)
    starts = held_out_starts(lengths, fallback.horizon)
    training = cut_at(series, starts)
    suitable = [candidate for candidate in candidates if candidate.suits(training)]
    if not suitable:
        starts = early_starts(lengths, fallback.horizon, fallback.period)
    return Backtest(series, starts, fallback), suitable


def _nonempty_subsets(trials: Sequence[Trial]) -> Iterator[tuple[Trial, ...]]:
    """The smallest first, so that a tie goes to fewer members."""
    for size in range(1, len(trials) + 1):
        yield from itertools.combinations(trials, size)
