"""The forecaster on real calendars: early ends, absent days, opening hours and time zones."""

import numpy as np
import pandas as pd
import pytest

from diagres import DataWarning, Forecaster

DAYS = pd.date_range("2024-01-01", periods=12)


def test_a_series_that_ends_early_is_forecast_from_its_end():
    wide = pd.DataFrame({"old": [1.0] * 5 + [np.nan] * 7, "new": 2.0}, DAYS)
    stacked = pd.concat({name: column.dropna() for name, column in wide.items()})
    for table in (wide, stacked):
        with pytest.warns(DataWarning, match="old at 2024-01-05"):
            future = Forecaster(1).fit(table).frame()["forecast"]
        assert future.to_dict() == {("old", DAYS[5]): 1, ("new", pd.Timestamp("2024-01-13")): 2}
