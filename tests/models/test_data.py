"""The forms in which users hold data, at every entry point."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import diagres
from diagres import ESN, DataWarning, DiagonalReservoir, Ridge, SequenceClassifier
from diagres.analysis import nrmse
from tests.helpers import DOUBLE, assert_near, noise

X, Y = noise(120, 2).numpy(), noise(120, seed=1).numpy()
FRAME = pd.DataFrame(X, columns=["a", "b"])
BUILDS = {
    "esn": lambda: ESN(DiagonalReservoir(2, 9, seed=0, **DOUBLE), 1, alpha=[0.1, 1, 10, 100]),
    "ridge": lambda: Ridge(2, 1, 0.1),
}


@pytest.fixture(params=BUILDS)
def build(request):
    return BUILDS[request.param]


def outputs(model, inputs):
    return model.predict(inputs) if isinstance(model, ESN) else model(inputs)


def test_masked_and_missing_values_are_nan(build):
    missing = np.arange(120) % 7 == 0
    expected = outputs(build().fit(X, np.where(missing, np.nan, Y)), X)
    masked = np.ma.masked_equal(np.where(missing, -9999, Y), -9999)
    for targets in (masked, pd.Series(Y, dtype="Float64").mask(missing), masked.tolist()):
        assert torch.equal(outputs(build().fit(X, targets), X), expected)
    with pytest.raises(ValueError, match="must be finite"):
        build().fit(np.ma.masked_greater(X, 1), Y)


def test_frames_with_bool_and_nullable_columns(build):
    frame = pd.DataFrame({"count": pd.array(np.arange(120) % 5, "Int64"), "weekend": Y > 0})
    plain = np.stack([np.arange(120) % 5, Y > 0], 1).astype(float)
    assert torch.equal(outputs(build().fit(frame, Y), frame), outputs(build().fit(plain, Y), plain))
    for column in (pd.date_range("2024-01-01", periods=120), ["x"] * 120):
        with pytest.raises(TypeError, match="column 'when'"):
            build().fit(pd.DataFrame({"load": Y, "when": column}), Y)


def test_columns_are_matched_by_name(build, tmp_path):
    model, swapped = build().fit(FRAME, Y), FRAME[["b", "a"]]
    expected = outputs(model, X)
    diagres.save(model, tmp_path / "model")
    twin = build().double()
    twin.load_state_dict(model.state_dict())
    for same in (model, twin, diagres.load(tmp_path / "model")):
        assert torch.equal(outputs(same, swapped.assign(note="text")), expected)
    with pytest.warns(DataWarning, match="by position"):
        assert torch.equal(outputs(model, FRAME.set_axis(["p", "q"], axis=1)), expected)
    model.partial_fit(swapped, Y)
    twin.fit(X, Y).partial_fit(X, Y)
    assert_near(outputs(model, X), outputs(twin, X), 1e-12)
    with pytest.warns(DataWarning, match="different orders"):
        build().fit(FRAME, FRAME.a[::-1])
    build().fit(FRAME[:-1], FRAME.a[1:])


def test_names_reach_lists_validation_prefixes_and_the_classifier():
    swapped = FRAME[["b", "a"]]
    esn = ESN(DiagonalReservoir(2, 9, seed=0), 2).fit(
        [FRAME[:-1], swapped[:-1]], [FRAME[1:], swapped[1:]], validation=(swapped, swapped)
    )
    plain = ESN(esn.reservoir, 2).fit([X[:-1]] * 2, [X[1:]] * 2, validation=(X, X))
    assert torch.equal(esn.generate(swapped, 3), plain.generate(X, 3))
    classifier = SequenceClassifier(esn.reservoir, 2).fit([FRAME, -swapped], [0, 1])
    assert torch.equal(classifier.scores([swapped]), classifier.scores([X]))


def test_lengths_may_be_any_integer_sequence():
    x, read_only = noise(2, 30, 2), np.array([30, 20], np.uint8)
    read_only.flags.writeable = False
    series = pd.Series([30, 20], index=["north", "south"])
    forms = [
        series,
        series.astype("Int64"),
        np.array([20, 30])[::-1],
        read_only,
        range(30, 10, -10),
    ]
    for lengths in [*forms, list(torch.tensor([30, 20])), list(read_only)]:
        assert BUILDS["esn"]().fit(x, x[..., :1], lengths=lengths).readout.statistics.count == 50


def test_validation_may_have_lengths():
    x, y, sizes, labels = noise(2, 40, 2), noise(2, 40, 1, seed=1), [40, 9], [0, 1]
    ragged = np.empty(2, object)
    ragged[:] = [x[0].numpy(), x[1, :9].numpy()]
    for model, training, padded, listed in [
        (BUILDS["esn"](), (X, Y), y, [y[0], y[1, :9]]),
        (SequenceClassifier(DiagonalReservoir(2, 3), 2), ([X, -X], labels), labels, labels),
    ]:
        expected = model.fit(*training, validation=(ragged, listed)).readout.search[1]
        assert_near(
            model.fit(*training, validation=(x, padded, sizes)).readout.search[1], expected, 1e-9
        )
    for other in (model, BUILDS["esn"](), BUILDS["ridge"]()):
        with pytest.raises(TypeError, match="validation must be"):
            other.fit(X, Y, validation=0.2)


def test_a_list_of_single_steps_warns():
    model, steps = ESN(DiagonalReservoir(1, 5), 1), list(Y[:, None])
    for call in (
        lambda: model.fit(steps, steps),
        lambda: model.predict(steps),
        lambda: model.generate(steps, 0),
    ):
        with pytest.warns(DataWarning, match="one step each"):
            call()
    model.predict(steps, torch.zeros(5))  # many streams, each one step on


def test_non_finite_inputs_to_predict_warn():
    model, gappy = BUILDS["esn"]().fit(X, Y), np.stack([X, X])
    gappy[1, 100:] = np.nan
    model.predict(gappy, lengths=[120, 100])
    with pytest.warns(DataWarning, match="not finite"):
        assert model.predict(gappy).isnan().sum() == 20


def test_errors_point_the_right_way():
    model = ESN(DiagonalReservoir(1, 5), 1, feedback=True)
    with pytest.raises(ValueError, match="with feedback"):
        model.fit(Y, Y)
    model = ESN(model.reservoir, 1).fit(Y, Y)
    for value in (torch.tensor(1.0), 1.0, torch.ones(4)):
        with pytest.raises((TypeError, ValueError), match="input_t must"):
            model.step(value)


def test_nrmse_takes_what_fit_and_predict_take_and_give():
    found, true = X[:, :1], np.where(np.arange(120) < 3, np.nan, Y)
    expected = pytest.approx(np.sqrt(np.mean((found[3:, 0] - Y[3:]) ** 2)) / Y[3:].std())
    assert nrmse(found, true) == nrmse(found, pd.Series(true, dtype="Float64")) == expected
    assert nrmse(found, np.ma.array(Y, mask=np.isnan(true))) == expected
    assert nrmse([torch.tensor(found[:50]), found[50:]], [true[:50], true[50:]]) == expected
    padded = [np.stack([np.r_[v[:50], [9] * 20], v[50:]])[..., None] for v in (found[:, 0], true)]
    assert nrmse(*padded, lengths=[50, 70]) == expected
    assert nrmse(FRAME, FRAME[["b", "a"]]) == 0
    assert nrmse(found * np.nan, true) == math.inf
    with pytest.warns(DataWarning, match="constant"):
        nrmse(found, np.ones(120))


@pytest.mark.parametrize("lengths", [(50, 50), (50, 49)])
@pytest.mark.parametrize("form", [np.asarray, torch.tensor, pd.Series, lambda x: x[:, None]])
def test_nrmse_of_a_list_is_that_of_its_sequences_joined(form, lengths):
    true = [np.sin(0.2 * np.arange(length) + 0.05 * k) for k, length in enumerate(lengths)]
    expected = pytest.approx(0.1 / np.concatenate(true).std())
    found = [form(x + 0.1) for x in true]
    assert nrmse(found, list(map(form, true))) == expected
    assert nrmse(tuple(found), pd.Series(true)) == expected


def test_nrmse_still_takes_rows_and_padding_in_lists():
    expected = pytest.approx(0.1 / np.sqrt(X.var(0).mean()))
    assert nrmse((X + 0.1).tolist(), X.tolist()) == expected
    with pytest.warns(DataWarning, match="taken for steps"):
        assert nrmse(list(X + 0.1), X) == expected
    batch = X.reshape(2, 60, -1)
    assert nrmse(list(batch + 0.1), batch) == expected
    assert nrmse(list(batch + 0.1), list(batch), [60, 60]) == expected
    frames = [FRAME[:60], FRAME[["b", "a"]][60:]]
    assert nrmse([frame + 0.1 for frame in frames], frames) == pytest.approx(
        nrmse(FRAME + 0.1, FRAME)
    )
