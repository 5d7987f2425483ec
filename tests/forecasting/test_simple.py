"""`forecasting.forecast`, the closed loop alone."""

import math

import numpy as np
import pytest
import torch

from diagres import DivergenceWarning, TooLargeError, _checks, forecasting
from diagres.forecasting import simple
from diagres.forecasting._members import ClosedLoop
from tests.forecasting.series import aligned, sines, tensors, walk
from tests.helpers import assert_near


def plain_scores(design, values, origins, steps):
    model = ClosedLoop(steps, 4, None, 0, *design).fitted(tensors([values[: origins[0]]]))
    futures = model.run(aligned([values[:origin] for origin in origins])).numpy()
    truth = np.array([values[origin : origin + steps] for origin in origins])
    last_values = np.array([[values[origin - 1]] for origin in origins])
    return [np.sqrt(np.mean((future - truth) ** 2)) for future in (futures, last_values)]


def test_settings_are_chosen_on_the_fourth_fifth_and_scored_on_the_last(monkeypatch):
    monkeypatch.setattr(simple, "RADII", (0.9,))
    monkeypatch.setattr(simple, "_PENALTIES", (1e-3, 1.0))
    monkeypatch.setattr(simple, "_ORIGINS", 2)
    values = 3 * sines(92) + walk(92)
    result = forecasting.forecast(torch.tensor(values), 40, units=4)

    # A fifth is 18 values, of which a forecast covers 15. That leaves 4 origins, and 2 are used.
    designs = [
        (0.9, penalty, differences) for penalty in (1e-3, 1) for differences in (False, True)
    ]
    best = min(designs, key=lambda design: plain_scores(design, values, [56, 58], 15)[0])
    final = ClosedLoop(40, 4, None, 0, *best).fitted(tensors([values]))
    assert_near(result.future, final.run(aligned([values]))[0], 1e-9)
    assert (result.held_out_steps, [score.steps for score in result.scores]) == (18, [1, 15])
    for score, origins in zip(result.scores, [range(74, 92), [74, 76]], strict=True):
        expected = plain_scores(best, values, origins, score.steps)
        assert [score.model, score.last_value] == pytest.approx(expected, rel=1e-9)


def test_divergence_is_reported_from_its_first_step():
    series = torch.tensor([1.0, 3, 2])
    forecasting.warn_if_diverging(series, torch.tensor([8.9, -4.9]))
    for outside in (9.1, -5.1, math.nan):
        with pytest.warns(DivergenceWarning, match="from step 2;"):
            forecasting.warn_if_diverging(series, torch.tensor([2, outside, 99]))


def test_impossible_requests_are_refused(monkeypatch):
    monkeypatch.setattr(_checks, "_memory_limit", lambda device: 1e9)
    with pytest.raises(ValueError, match="at least 30 steps"):
        forecasting.forecast(torch.zeros(29), 1)
    with pytest.raises(TooLargeError, match=r"need 8,000\.0 GB"):
        forecasting.forecast(torch.zeros(30), 10**12)
