"""Each path to the statistics gives those of the rows that a plain loop makes."""

import contextlib
import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict

from diagres import DiagonalReservoir
from diagres._engine import blocked, direct, fit, halving, sequences, state_free, time_split
from diagres._engine.training import training_data
from diagres.readouts import passes
from diagres.readouts.statistics import Moments
from tests.engine import plain
from tests.helpers import DOUBLE, assert_near, noise


def by_states(model, data):
    width = model.readout.in_features
    return passes.summarise(lambda add: direct.fold_rows(model._wiring, data, width, add), Moments)


def without_states(model, data):
    return state_free.summarise(model._wiring, data)


def by_halving(model, data, lags=None, head=0):
    plan = halving.Plan(model._wiring, data, model.reservoir._system(), 8, lags, head)
    factor, final = halving.summarise(plan)
    return factor.as_moments(), final


def by_lags(model, data):
    has_head = model.reservoir.bias is not None or data.initial.any()
    return by_halving(model, data, 16, 16 if has_head else 0)  # 0.1¹⁶ is rounding


def plain_rows(model, xs, ys, washout, starts):
    rows = []
    finals = []
    for x, y, start in zip(xs, ys, starts, strict=True):
        run = plain.run(model, x, y, start)
        rows.append(np.c_[run.columns, y - x if model.increment else y][washout:])
        finals.append(run.final)
    return np.concatenate(rows), np.stack(finals)


def assert_describes(moments, rows):
    centred = rows - rows.mean(0)
    assert moments.count == len(rows)
    assert_near(moments.mean, rows.mean(0), 1e-12)
    assert_near(moments.gram, centred.T @ centred, 1e-11)


@pytest.mark.parametrize("path", [by_states, without_states, by_halving, by_lags])
@pytest.mark.parametrize("wiring", plain.WIRINGS)
@pytest.mark.parametrize(("is_warm", "washout"), [(False, 0), (True, 5), (False, 21)])
def test_statistics_and_final_states(path, wiring, is_warm, washout, monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 1200)
    model = plain.network(radius=0.1, bias=is_warm, **plain.WIRINGS[wiring])
    xs = [3 + noise(length, 2, seed=length) for length in (150, 9, 170, 40, 40)]
    ys = [noise(len(x), 2, seed=i) + x.roll(1, 0) - 5 for i, x in enumerate(xs)]
    starts = is_warm * noise(5, model.state_size)
    data = training_data(model._wiring, xs, ys, washout=washout, state=starts)
    rows, finals = plain_rows(model, xs, ys, washout, starts)
    moments, final = path(model, data)
    assert data.count == len(rows)
    assert_describes(moments, rows)
    assert_near(final, finals, 1e-12)


@pytest.mark.parametrize("missing", [[2], [5], [7, 44], [59]])
def test_steps_without_a_target_are_left_out(missing, monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 50)
    model = plain.network()
    x = noise(60, 2)
    y = noise(60, 2, seed=1)
    y[missing, 1] = torch.nan
    data = training_data(model._wiring, x, y, washout=5)
    assert (data.last_gap, data.has_gaps) == (missing[-1], missing != [2])
    rows, _ = plain_rows(model, [x], [y], 5, [None])
    assert_describes(by_states(model, data)[0], rows[~np.isnan(rows).any(1)])


def test_the_state_free_rounding_is_that_of_the_terms_of_its_equation():
    model = plain.network(radius=0.9)
    reservoir = model.reservoir
    x = 2 + noise(30, 2)
    y = noise(30, 2, seed=1)
    start = 9 * noise(7, seed=2)
    moments, _ = without_states(model, training_data(model._wiring, x, y, washout=0, state=start))

    matrix = plain.transition(reservoir)
    drive = (x.mean(0) @ reservoir.input_weight + reservoir.bias).numpy()
    fixed_point = np.linalg.solve(np.eye(7) - matrix.T, drive)
    terms = ((plain.run(model, x, y, start).columns - fixed_point) ** 2).sum(0)
    terms += ((x - x.mean(0)).square().sum(0) @ reservoir.input_weight.square()).numpy()
    terms += ((start.numpy() - fixed_point) @ matrix) ** 2
    by_mode = (matrix != 0) @ terms / (1 - (matrix**2).sum(1))
    assert_near(moments.magnitude, np.r_[by_mode, 30 * y.var(0, correction=0)], 1e-10)


@pytest.mark.parametrize(
    ("radius", "samples", "expected"), [(0.9994, 48, True), (0.9996, 48, False), (0.5, 47, False)]
)
def test_the_state_free_path_needs_a_gap_and_long_sequences(radius, samples, expected):
    system = DiagonalReservoir.from_eigenvalues([0.1, -radius], **DOUBLE)._system()
    assert state_free.is_suitable(system, samples, 3) is expected


def test_the_choice_of_a_fused_kernel_counts_every_term(monkeypatch):
    terms = []
    reduction = state_free.reduction
    monkeypatch.setattr(state_free, "reduction", lambda *a: terms.append(a[-1]) or reduction(*a))
    model = plain.network(3, 2)
    without_states(model, training_data(model._wiring, noise(9, 3), noise(9, 2), washout=0))
    assert terms == [3 + (3 + 2 + 1)]  # the drive; then products with inputs, targets and a one


@pytest.mark.parametrize("wiring", ["bare", "feedback", "bypass"])
def test_a_piece_in_time_starts_where_the_others_left_off(wiring, monkeypatch):
    model = plain.network(radius=0.9, **plain.WIRINGS[wiring])
    x = noise(20, 2)
    y = noise(20, 2, seed=1)
    lengths = [4, 0, 5, 11]
    pieces = [
        training_data(model._wiring, *piece, washout=12)
        for piece in zip(x.split(lengths), y.split(lengths), strict=True)
    ]
    summaries = [state_free.final_states(model._wiring, piece) for piece in pieces]
    monkeypatch.setattr(time_split, "failing_together", contextlib.nullcontext)
    monkeypatch.setattr(time_split, "gather_objects", lambda *_: lengths)
    monkeypatch.setattr(time_split, "gather_tensors", lambda *_: summaries)
    monkeypatch.setattr(torch.distributed, "get_rank", lambda _: 3)
    last = time_split.continue_previous_pieces(model._wiring, pieces[3], "group")
    assert_near(last.initial[0], plain.run(model, x[:9], y[:9]).final, 1e-12)
    assert last.washout == 3


def test_stretches_are_scikit_learns_folds():
    model = plain.network(standardize=True)
    x = 5 + 3 * noise(87, 2)
    y = x.roll(1, 0) + noise(87, 2, seed=1)
    _, errors = blocked.fit_by_stretches(model._network, x, y, 7)
    x, y = ((part - part.mean(0)) / part.std(0, correction=0) for part in (x, y))
    columns = plain.run(model, x).columns[7:]
    targets = y[7:].numpy()
    held_out = cross_val_predict(Ridge(0.5), columns, targets, cv=KFold(4))
    assert_near(errors, ((held_out - targets) ** 2).mean(0), 1e-10)
    assert_near(model.readout.weight, Ridge(0.5).fit(columns, targets).coef_.T, 1e-10)


def test_processes_are_told_the_width_of_the_validation_statistics(monkeypatch):
    """One that holds no validation data has nothing else to size its message by."""
    widths = []
    monkeypatch.setattr(fit, "merge_across", lambda local, width, *_: widths.append(width) or local)
    x = noise(30, 2)
    plain.network().fit(x, x, validation=(x, x))
    assert widths == [7 + 2]


@pytest.mark.parametrize("inputs", [2, 0])
def test_feedback_is_judged_by_the_errors_of_a_free_and_a_forced_run(inputs, monkeypatch):
    seen = []
    monkeypatch.setattr(fit.health, "warn_if_feedback_fails", lambda *errors: seen.extend(errors))
    model = plain.network(inputs, feedback=True)
    x = noise(40, 2)[:, :inputs]
    y = noise(40, 2, seed=1).cumsum(0)
    model.fit(x[:25], y[:25], 4, validation=(x[25:], y[25:]))
    x = x[25:]
    y = y[25:].numpy()
    # With no input, only the true outputs can warm the model up.
    warm = plain.run(model, x[:4], None if inputs else y[:4]).final
    errors = [plain.run(model, x[4:], None, warm).outputs, plain.run(model, x, y).outputs[4:]]
    errors = [outputs - y[4:] for outputs in [*errors, y[4:].mean(0)]]
    assert seen == pytest.approx([math.sqrt((error**2).mean()) for error in errors])
