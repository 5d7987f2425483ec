"""The ways to forecast, one in each file. All have the interface of `Member`.

The tuned numbers in these files were set with the benchmarks of docs/forecasting.md in view. Each
comment says what its number trades. A stored forecaster holds only weights and settings, so a
number that `Member.forecast` uses cannot change without changing what users' files predict.
"""

from diagres.forecasting._members.closed_loop import ClosedLoop
from diagres.forecasting._members.direct import Direct
from diagres.forecasting._members.growth import Growth
from diagres.forecasting._members.local import Local
from diagres.forecasting._members.member import Member
from diagres.forecasting._members.naive import Mean, Naive
from diagres.forecasting._members.pooled import Pooled
from diagres.forecasting._members.profiles import Profiles

__all__ = [
    "ClosedLoop",
    "Direct",
    "Growth",
    "Local",
    "Mean",
    "Member",
    "Naive",
    "Pooled",
    "Profiles",
]
