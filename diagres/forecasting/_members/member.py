"""What the backtests and the ensemble ask of a way to forecast."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

from torch import Tensor


class Member(ABC):
    """A frozen dataclass of settings and, once fitted, weights. Fitting returns a new one.

    A new kind also needs a record in `diagres.forecasting._format`, so that it can be stored.
    """

    kind: ClassVar[str]  # as `Forecaster.members` reports it
    handicap: ClassVar[float] = 1.0  # multiplies its loss when it is compared with other kinds
    has_fixed_units: ClassVar[bool] = False  # it works at the level and scale of the fit only
    learns: ClassVar[bool] = True  # it has weights to fit, so a backtest must leave it enough data

    horizon: int

    @property
    @abstractmethod
    def context(self) -> int:
        """How many of the latest values `forecast` should be given."""

    def suits(self, series: Sequence[Tensor]) -> bool:
        """Whether it is worth trying on these series, each of shape (time,)."""
        return True

    def fitted(self, series: Sequence[Tensor]) -> Self:
        """A copy with the same settings that has learned from the series."""
        return self

    def variants(self, series: Sequence[Tensor]) -> Iterator[Self]:
        """A fitted copy for each choice of settings that a backtest should compare."""
        yield self.fitted(series)

    @abstractmethod
    def forecast(self, history: Tensor) -> Tensor:
        """Continue each row of (rows, time), which has NaN before it starts, as (rows, horizon).

        A row that this member cannot forecast gives NaN.
        """
