"""Each warning starts where it is said to: a case on either side of every threshold."""

import contextlib

import pytest
import torch

from diagres import DataWarning, DivergenceWarning, SaturationWarning
from diagres._engine import health
from diagres._engine.sequences import Sequences
from diagres._engine.training import training_data
from diagres.features import Tanh
from diagres.readouts.notes import Notes
from tests.engine import plain
from tests.helpers import DOUBLE, noise


def warns_if(condition, category, match=None):
    """Any other warning is an error, as everywhere in these tests."""
    return pytest.warns(category, match=match) if condition else contextlib.nullcontext()


@pytest.mark.parametrize("stuck", [7, 8])
def test_saturation_is_three_quarters_of_the_units(stuck):
    features = Tanh(10, 1e-9, **DOUBLE)
    features.offset = torch.tensor([-0.995] * stuck + [0.985] * (10 - stuck), **DOUBLE).atanh()
    with warns_if(stuck == 8, SaturationWarning, "80%"):
        health.warn_if_saturated(plain.network(units=10).reservoir, features, noise(1, 5, 2), "")


def test_the_sample_is_the_middle_of_the_longer_sequences():
    data = Sequences("x", [torch.ones(length) for length in (5, 300, 20, 200, 400)], 1)
    block = health.sample_block(data, washout=10)
    assert block.indices.tolist() == [4, 1, 3]
    assert (block.start, block.steps) == (57, 96)  # 47 steps lie on either side, up to step 200
    assert health.sample_block(data, washout=150)[1:3] == (150, 50)


@pytest.mark.parametrize(
    ("copies", "steps", "features", "expected"),
    [
        (3, 99, 5, True),
        (3, 100, 5, False),  # twenty distinct steps for each feature
        (2, 16, 5, True),
        (2, 15, 5, False),  # too short to tell
        (1, 50, 5, False),
        (125, 16, 2, True),
        (126, 16, 2, False),  # too many to search
    ],
)
def test_repeated_steps_matter_if_the_distinct_ones_are_few(copies, steps, features, expected):
    x = noise(steps + 3, 2).expand(copies, -1, -1)
    data = training_data(plain.network()._wiring, x, x, washout=3)
    with warns_if(expected, DataWarning, f"in {copies} of the sequences"):
        health.warn_if_repeated(data, features)


def test_other_sequences_and_a_few_levels_are_no_repeats():
    wiring = plain.network()._wiring
    x = noise(40, 2)
    for batch in (noise(3, 40, 2), x.sign().expand(3, -1, -1), torch.stack([x, x.flip(1)])):
        health.warn_if_repeated(training_data(wiring, batch, batch, washout=0), 5)


@pytest.mark.parametrize(
    ("low", "high", "margin"),
    # Three ranges, grown by 10 steps in 40; and a thousandth of the level.
    [(2.0, 6.0, 3 * 4 * 1.25 + 0.006), (-500.0, -500.0, 0.5), (0.0, 0.0, 1e-12)],
)
@pytest.mark.parametrize("excess", [0.9999, 1.0001])
def test_divergence_is_a_margin_beyond_all_that_was_seen(low, high, margin, excess):
    notes = Notes(steps=30, lowest=[low], highest=[low])
    seen = torch.full((10, 1), high, **DOUBLE)
    for value in (low - excess * margin, high + excess * margin):
        outputs = torch.full((2, 10, 1), low, **DOUBLE)
        outputs[1, 6] = value
        with warns_if(excess > 1, DivergenceWarning, "from step 7;"):
            health.warn_if_diverging(outputs, notes, seen)


@pytest.mark.parametrize(("steps", "value"), [(31, 1e9), (32, 1e9), (0, torch.nan)])
def test_few_steps_set_no_range(steps, value):
    notes = Notes(steps=steps, lowest=[0.0], highest=[1.0])
    with warns_if(steps != 31, DivergenceWarning):
        health.warn_if_diverging(torch.full((1, 3, 1), value), notes)


@pytest.mark.parametrize(
    ("free", "forced", "expected"),
    [(2.9, 0.3, False), (3.1, 0.3, True), (0.19, 0, False), (0.21, 0, True), (torch.nan, 1, True)],
)
def test_feedback_fails_beyond_ten_forced_errors_and_a_twentieth_of_the_data(
    free, forced, expected
):
    with warns_if(expected, DivergenceWarning):
        health.warn_if_feedback_fails(free, forced, 4.0)
