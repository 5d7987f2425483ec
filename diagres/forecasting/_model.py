"""The whole fit: tidy each history, and hand it to the ensemble for its kind of series."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from diagres._engine.blocks import PROGRESS_DELAY
from diagres.forecasting._events import Tidied, tidy
from diagres.forecasting._members import (
    ClosedLoop,
    Direct,
    Growth,
    Local,
    Mean,
    Naive,
    Pooled,
    Profiles,
)
from diagres.forecasting._panel import MIN_STEPS
from diagres.forecasting._selection.choice import Candidates, choose_ensemble
from diagres.forecasting._selection.ensemble import Bands, Ensemble
from diagres.forecasting._selection.intervals import HIGHEST_NORMAL_LEVEL
from diagres.forecasting._selection.origins import Origins, at_ends

_ORIGINS_AT_ONCE = 2048  # bounds the memory that tidied copies of the histories take
# With fewer of the longest season, a member that beats `Profiles` in a backtest is mostly lucky.
_AMPLE_SEASONS = 16


@dataclass(frozen=True)
class Model:
    """It has an ensemble for each kind of series that the fit saw, and so at least one."""

    dense: Ensemble | None
    sparse: Ensemble | None
    periods: tuple[int, ...]  # the shortest first
    tidies: bool = True  # forecasters stored in format 1 did not

    @classmethod
    def of_format_1(cls, ensemble: Ensemble) -> "Model":
        return cls(ensemble, None, (ensemble.period,), tidies=False)

    @property
    def ensembles(self) -> list[Ensemble]:
        return [ensemble for ensemble in (self.dense, self.sparse) if ensemble]

    def tidied(self, origins: Origins) -> Tidied:
        if not self.tidies:
            count = len(origins.rows)
            return Tidied(origins, np.zeros(count, bool), torch.zeros(count, 1).double())
        members = [one for each in self.ensembles for one in (each.fallback, *each.members)]
        return tidy(origins, self.periods[-1], max(member.context for member in members))

    def forecast(self, origins: Origins) -> Tensor:
        """(origins, horizon)."""
        future = self._blank(origins)
        for part in self._parts(origins):
            future[part.indices] = part.ensemble.forecast(part.origins)
        is_short = torch.from_numpy(origins.ends < MIN_STEPS)
        if self.tidies and is_short.any():
            future[is_short] = origins.subset(is_short).forecast(Naive(future.shape[1], 1))
        return future

    def bands(self, origins: Origins, level: float) -> Bands:
        bands = torch.stack([self._blank(origins)] * len(Bands._fields))
        floors = origins.floors()
        for part in self._parts(origins):
            future, lower, upper = part.ensemble.bands(part.origins, level)
            if part.is_sparse:  # it may well be zero again
                lower = lower.clamp(max=0)
            # A spike at the very end may yet prove to be a new level, so the bounds hold both.
            lower = (lower + part.last_spike.clamp(max=0)).maximum(floors[part.indices])
            upper = upper + part.last_spike.clamp(min=0)
            bands[:, part.indices] = torch.stack([future, lower.minimum(future), upper])
        is_short = torch.from_numpy(origins.ends < MIN_STEPS)
        if is_short.any():
            guess = _guess(origins.subset(is_short), bands.shape[-1], level)
            bands[:, is_short] = torch.stack(guess)
        return Bands(*bands)

    def _blank(self, origins: Origins) -> Tensor:
        return torch.empty(len(origins.rows), self.ensembles[0].horizon, dtype=torch.float64)

    def _parts(self, origins: Origins) -> Iterator["_Part"]:
        series, rows, ends = origins
        for start in range(0, len(rows), _ORIGINS_AT_ONCE):
            block = slice(start, start + _ORIGINS_AT_ONCE)
            # Naming only the block's series keeps the work in proportion to the origins.
            named, places = np.unique(rows[block], return_inverse=True)
            tidied = self.tidied(Origins([series[row] for row in named], places, ends[block]))
            for is_sparse, ensemble in [(False, self.ensembles[0]), (True, self.ensembles[-1])]:
                is_chosen = torch.from_numpy(tidied.is_sparse == is_sparse)
                if is_chosen.any():
                    indices = start + is_chosen.nonzero()[:, 0]
                    chosen = tidied.origins.subset(is_chosen)
                    yield _Part(indices, chosen, ensemble, is_sparse, tidied.last_spike[is_chosen])


class _Part(NamedTuple):
    """Some of the origins, tidied, which one ensemble forecasts."""

    indices: Tensor
    origins: Origins
    ensemble: Ensemble
    is_sparse: bool
    last_spike: Tensor


def fit_model(series: Sequence[Tensor], periods: tuple[int, ...], loop: ClosedLoop) -> Model:
    """``loop`` brings the horizon and the seed. A long fit shows a bar on a terminal."""
    usable = [values for values in series if len(values) >= MIN_STEPS]
    tidied = tidy(at_ends(usable), periods[-1])
    groups: dict[bool, list[Tensor]] = {}
    for values, is_sparse in zip(tidied.histories(), tidied.is_sparse.tolist(), strict=True):
        groups.setdefault(is_sparse, []).append(values)

    ensembles = {}
    with _progress_bar(len(usable)) as bar:
        for is_sparse, group in groups.items():
            candidates = _candidates(group, periods, loop, is_sparse)
            ensembles[is_sparse] = choose_ensemble(group, candidates, progress=bar.update)
    return Model(ensembles.get(False), ensembles.get(True), periods)


def _candidates(
    series: Sequence[Tensor], periods: tuple[int, ...], loop: ClosedLoop, is_sparse: bool
) -> Candidates:
    """Every member that competes, and which of them usually do best on such series."""
    horizon = loop.horizon
    local, *longer = (Local(horizon, period, uses_ends=True) for period in periods)
    direct = Direct(horizon, periods[0])
    mean = Mean(horizon)
    profiles = Profiles(horizon, periods, loop.seed, aims_at_mean=is_sparse)
    naive = [Naive(horizon, period) for period in sorted({1, *periods})]
    if is_sparse:  # without `Pooled`, which aims at the median, and so at zero
        challengers = [local, *longer, direct, *naive]
        return Candidates(local, [mean, profiles], challengers, is_squared=True, shape="skewed")
    usual = [local, *longer, Pooled(horizon, periods[0], loop.seed), direct, loop]
    simple = [*naive, mean, Growth(horizon, periods[-1])]
    if len(periods) > 1 and max(map(len, series)) < _AMPLE_SEASONS * periods[-1]:
        return Candidates(local, [profiles], [*usual, *simple])
    return Candidates(local, [*usual, profiles], simple)


def _progress_bar(count: int) -> tqdm:
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(
        desc="fit", total=count, bar_format=shape, delay=PROGRESS_DELAY, disable=not is_terminal
    )


def _guess(origins: Origins, horizon: int, level: float) -> Bands:
    """For histories too short to measure: a random walk with steps as large as the values."""
    history = torch.cat(list(origins.blocks(MIN_STEPS, horizon)))
    future = history[:, -1:].expand(-1, horizon)
    size = history.nan_to_num(0).abs().amax(1, keepdim=True)
    deviations = NormalDist().inv_cdf((1 + min(level, HIGHEST_NORMAL_LEVEL)) / 2)
    half_widths = deviations * size.where(size > 0, 1) * torch.arange(1, horizon + 1).sqrt()
    return Bands(future, (future - half_widths).maximum(origins.floors()), future + half_widths)
