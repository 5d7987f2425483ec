"""Blocks cover the data exactly once, and the survey of it agrees with NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from diagres import DataWarning, _checks
from diagres._engine import direct, identity, sequences, state_free
from diagres._engine.sequences import Sequences, block_rows
from diagres._engine.survey import Survey
from diagres._engine.training import training_data
from diagres.readouts.statistics import EPS
from tests.engine import plain
from tests.helpers import assert_near, noise

CPU = torch.device("cpu")


@given(
    lengths=st.lists(st.integers(0, 90), min_size=1, max_size=6),
    rows=st.integers(1, 200),
    cut=st.integers(0, 40),
    form=st.sampled_from(["list", "scattered", "padded"]),
)
def test_blocks_copy_every_step_once(lengths, rows, cut, form):
    xs = [1 + noise(length, 2, seed=i).abs() for i, length in enumerate(lengths)]
    padded = torch.nn.utils.rnn.pad_sequence(xs, batch_first=True)
    data = Sequences("x", padded, 2, lengths) if form == "padded" else Sequences("x", xs, 2)
    copy = data.like(2, torch.float64, CPU)
    steps = 0
    for block in data.blocks(rows, cut):
        assert len(block.indices) * block.steps <= rows
        assert not block.start < cut < block.start + block.steps
        values = data.read(block, torch.float64, CPU)
        assert torch.equal(values.ne(0).all(2).sum(1), block.lengths)
        if form == "scattered":
            copy._scatter(copy._joined, block, values)
        else:
            copy.write(block, values)
        steps += int(block.lengths.sum())
    assert steps == sum(lengths)
    assert all(map(torch.equal, copy.unwrap(), padded if form == "padded" else xs))


def test_consecutive_sequences_are_read_as_a_slice():
    def place(*indices):
        return sequences.Block(torch.tensor(indices), 0, 1, torch.ones(len(indices))).on(CPU)

    assert place(2, 3, 4) == slice(2, 5)
    assert place(2, 4, 3).tolist() == [2, 4, 3]


def test_gathering_is_padding_but_for_the_padding():
    parts = [noise(length, 2, seed=length) for length in (3, 0, 5, 2)]
    gathered = sequences._gathered(parts)
    assert gathered.shape == (4, 5, 2)
    assert all(torch.equal(row[: len(x)], x) for row, x in zip(gathered, parts, strict=True))


def test_what_is_one_sequence_and_what_is_several():
    assert Sequences("x", [np.float64(1), np.float64(2)], 1).lengths.tolist() == [2]
    assert Sequences("x", [np.ones(3), np.ones(3)], 1).lengths.tolist() == [3, 3]
    with pytest.raises(ValueError, match=r"got \(4,\); why"):
        Sequences("x", np.ones(4), 2, hint="; why")
    assert Sequences("x", np.ones((9, 1, 1)), 1).describe() == f"9 of length {'1, ' * 8}..."
    Sequences("x", [np.ones(1)] * 2, 1).warn_if_single_steps()
    with pytest.warns(DataWarning, match="3 sequences of one step"):
        Sequences("x", [np.ones(1)] * 3, 1).warn_if_single_steps()


def test_a_result_is_checked_at_its_true_size(monkeypatch):
    sizes = []
    monkeypatch.setattr(_checks, "fits_in_memory", lambda _, size, *__: sizes.append(size))
    result = Sequences("x", np.ones((3, 5, 1)), 1).like(7, torch.float32, CPU)
    assert sizes == [result.items.nbytes]


def test_a_gpus_blocks_follow_its_free_memory(monkeypatch):
    """Memory that torch has cached counts as free."""
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (3 << 28, 1 << 34))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 9 << 28)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 7 << 28)
    gpu = torch.device("cuda", 0)
    assert sequences.free_memory(gpu) == 5 << 28
    assert block_rows(16, gpu) == (1 << 30) // 64 // 16


def test_a_fits_blocks_are_as_long_as_their_width_allows(monkeypatch):
    bounds = []
    blocks = Sequences.blocks
    monkeypatch.setattr(Sequences, "blocks", lambda s, *a: bounds.append(a) or blocks(s, *a))
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 280)
    model = plain.network(3, 2, units=10)
    data = training_data(model._wiring, noise(9, 3), noise(9, 2), washout=0)
    state_free.summarise(model._wiring, data)
    direct.fold_rows(model._wiring, data, 10, lambda *_: None)
    # Two copies of the data; four states for each sequence; four rows for each column.
    assert bounds == [(28,), (28, 0, 7), (40, 0, None)]


@given(cut=st.integers(1, 19), level=st.sampled_from([0, 1e6]))
def test_merged_surveys_agree_with_numpy(cut, level):
    columns = level + noise(3, 20)
    columns[0, :7] = columns[1, 12] = torch.nan
    survey = Survey.empty(3, CPU)
    for part in columns.tensor_split([cut], 1):
        survey = survey.merged(Survey.from_columns(part))
    assert survey.present.tolist() == [13, 19, 20]
    for found, function in [
        (survey.mean, np.nanmean),
        (survey.deviation, np.nanstd),
        (survey.lowest, np.nanmin),
        (survey.highest, np.nanmax),
    ]:
        assert_near(found, function(columns.numpy(), 1), 1e-9)


def test_a_column_that_varies_only_by_rounding_is_not_scaled():
    level = 2.0**20
    flicker = level * EPS * torch.tensor([-1.0, 1.0], dtype=torch.float64)
    units = Survey.from_columns(torch.stack([level + 3 * flicker, level + 5 * flicker])).units(CPU)
    assert units.scale.tolist() == [1, 5 * level * EPS]


@pytest.mark.parametrize(
    ("steps", "inputs", "miss", "expected"),
    [(17, 2, 0.45, True), (17, 1, 0.55, False), (16, 1, 0.0, None), (40, 0, 0.0, None)],
)
def test_targets_are_the_next_inputs_within_half_a_deviation(steps, inputs, miss, expected):
    series = noise(steps + 1, 2)
    targets = series[1:, :1] + miss * series[1:, 0].std(correction=0)
    wiring = plain.network(inputs, 1, feedback=True)._wiring
    notes = training_data(wiring, series[:-1, :inputs], targets, washout=0).notes()
    assert notes.predicts_next_input is expected
    assert (notes.steps, notes.lowest, notes.highest) == (steps, [targets.min()], [targets.max()])


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        (0, torch.nan, "validation inputs must be finite"),
        (0, torch.inf, "validation inputs must be finite"),
        (1, -torch.inf, "validation targets must be finite"),
        (1, torch.nan, "no NaN when they are fed back"),
    ],
)
def test_bad_values_are_found_at_the_first_step(part, value, message):
    data = noise(2, 9, 2)
    data[part, 0, 1] = value
    with pytest.raises(ValueError, match=message):
        training_data(plain.network(feedback=True)._wiring, *data, washout=0, prefix="validation ")


def test_processes_must_hold_the_same_model(monkeypatch):
    readout = plain.network().readout
    monkeypatch.setattr(identity, "gather_objects", lambda digest, _: [digest, digest])
    identity.check_same_on_all([], readout, "group")
    monkeypatch.setattr(identity, "gather_objects", lambda digest, _: [digest, "another"])
    with pytest.raises(ValueError, match="same model"):
        identity.check_same_on_all([], readout, "group")
