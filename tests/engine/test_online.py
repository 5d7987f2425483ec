"""`ESN.fit_online`, against ridge regressions on the rows that a plain loop makes."""

import copy
import pickle
import weakref

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

import diagres
from diagres import ESN, CascadeReservoir, DenseReservoir, DiagonalReservoir
from diagres._engine import online, sequences
from diagres_kernels import rotations
from diagres_kernels.cpu import rotations as compiled_rotations
from tests.engine import plain
from tests.helpers import DOUBLE, assert_near, noise

X = noise(120, 2)
Y = 3 + X.roll(1, 0) * X + 0.1 * noise(120, 2, seed=1)


def in_pieces(model, x, y, cuts, between=lambda model: model, **options):
    state = None
    predictions = []
    for piece in zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True):
        predicted, state = model.fit_online(*piece, state=state, **options)
        predictions.append(predicted)
        model = between(model)
    return torch.cat(predictions), state, model


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("forgetting", [1, 0.9])
@pytest.mark.parametrize("wiring", ["bare", "bypass", "increment"])
def test_each_prediction_is_scikit_learns_from_the_steps_before(
    wiring, forgetting, backend, monkeypatch
):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 200)
    model = plain.network(**plain.WIRINGS[wiring])
    model.reservoir.backend = backend
    x, y = X[:40], Y[:40]
    predictions, state = model.fit_online(x, y, forgetting=forgetting)
    run = plain.run(model, x, y)
    added = x.numpy() * model.increment
    assert_near(state, run.final, 1e-12)
    assert_near(predictions[0], added[0], 1e-15)
    for t in (1, 2, 13, 14, 15, 30, 39):
        alpha = 0.5 * forgetting ** (t % 14)  # 0.9¹⁴ is the first power below a quarter
        weights = forgetting ** np.arange(t)[::-1]
        ridge = Ridge(alpha).fit(run.columns[:t], (y.numpy() - added)[:t], weights)
        assert_near(predictions[t], ridge.predict(run.columns[t : t + 1])[0] + added[t], 1e-10)


def diagonal(inputs=2, **options):
    return DiagonalReservoir(inputs, 12, seed=0, **DOUBLE | options)


def seeded(build):
    torch.manual_seed(0)
    return build()


def with_basis():
    dense = DenseReservoir(2, 12, seed=0, **DOUBLE)
    return DiagonalReservoir.from_dense(dense)


MODELS = {
    **{
        str(features): lambda features=features: ESN(diagonal(), 2, features, 1e-3)
        for features in (None, "square", "tanh", "mixed")
    },
    **{name: lambda name=name: plain.network(**plain.WIRINGS[name]) for name in plain.WIRINGS},
    "module": lambda: ESN(diagonal(), 2, seeded(lambda: nn.Linear(12, 5)), 1e-3),
    "cascade": lambda: ESN(CascadeReservoir(2, 12, seed=0, **DOUBLE), 2, alpha=1e-3),
    "dense": lambda: ESN(DenseReservoir(2, 12, seed=0, **DOUBLE), 2, alpha=1e-3),
    "basis": lambda: ESN(with_basis(), 2, alpha=0.3, readout_input=True),
    "standardized": lambda: ESN(diagonal(4), 2, "tanh", 1e-3, feedback=True, standardize=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_without_forgetting_it_is_the_fit_and_can_continue_one(name):
    whole, online_model, continued = (MODELS[name]() for _ in range(3))
    whole.fit(X, Y, washout=5)
    online_model.fit_online(X, Y, washout=5)
    assert_near(online_model.readout.weight, whole.readout.weight, 1e-8)
    assert_near(online_model.predict(X), whole.predict(X), 1e-8)

    whole.readout.reset()
    state = whole.partial_fit(X[:70], Y[:70])
    whole.partial_fit(X[70:], Y[70:], state)
    continued.fit(X[:70], Y[:70]).fit_online(X[70:], Y[70:], state=state)
    assert_near(continued.predict(X), whole.predict(X), 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_pieces_and_single_steps_equal_one_call(name):
    y = Y.clone()
    y[[41, 50, 51, 119]] = torch.nan
    expected, final, whole = in_pieces(MODELS[name](), X, y, [40], forgetting=0.95)
    cuts = [*range(40, 55), 55, 55, 60, 110, 119]
    found, state, pieces = in_pieces(MODELS[name](), X, y, cuts, forgetting=0.95)
    assert_near(found, expected, 1e-9)
    assert_near(state, final, 1e-9)
    assert_near(pieces.predict(X), whole.predict(X), 1e-9)
    assert pieces.readout._notes.steps == whole.readout._notes.steps
    assert pieces.readout._notes.lowest == whole.readout._notes.lowest
    assert pieces.readout._notes.highest == whole.readout._notes.highest


@pytest.mark.parametrize("form", [lambda t: t, torch.Tensor.numpy, lambda t: t[:, 0].float()])
def test_single_steps_take_the_shortcut(form, monkeypatch):
    model = ESN(DiagonalReservoir(1, 12, seed=0), 1, "mixed")
    x, y = form(X[:, :1]), form(Y[:, :1])
    expected, _ = copy.deepcopy(model).fit_online(x, y)
    _, state = model.fit_online(x[:100], y[:100])
    weight = model.readout.weight
    before = weight.clone()
    monkeypatch.delattr(online, "fit_online")
    for t in range(100, 120):
        found, state = model.fit_online(x[t : t + 1], y[t : t + 1], state=state)
        assert found.dtype == state.dtype == torch.float32
        assert_near(found, expected[t : t + 1], 1e-3)
    assert weight.equal(before)
    assert model.readout.selected_alpha == online.DEFAULT_ALPHA


def test_steps_in_inference_mode_leave_weights_that_autograd_can_use():
    model = MODELS["mixed"]()
    with torch.inference_mode():
        in_pieces(model, X, Y, [118, 119])
    x = X.clone().requires_grad_()
    model(x)[0].sum().backward()
    assert x.grad.any()


def test_no_prediction_knows_its_own_target_or_a_later_one():
    changed = Y.clone()
    changed[60:] = 1e9
    first, second = (MODELS["feedback"]().fit_online(X, y)[0] for y in (Y, changed))
    assert first[:61].equal(second[:61])
    assert not first[61].equal(second[61])
    assert MODELS["standardized"]().fit_online(X, Y)[0][0].abs().max() < 1e-15


def test_a_missing_target_is_predicted_and_changes_nothing():
    model = MODELS["mixed"]()
    _, state = model.fit_online(X[:60], Y[:60], forgetting=0.9)
    expected = model.predict(X[60:], state)
    y = Y[60:].clone()
    y[:, 1] = torch.nan
    assert_near(model.fit_online(X[60:], y, forgetting=0.9, state=state)[0], expected, 1e-10)
    assert model.predict(X[60:], state).equal(expected)


def test_with_feedback_a_prediction_stands_in_for_a_missing_target():
    model = MODELS["increment"]()
    _, state = model.fit_online(X[:60], Y[:60])
    expected, final = model.predict(X[60:70], state, return_state=True)
    found, state = model.fit_online(X[60:70], Y[60:70] * torch.nan, state=state)
    assert_near(found, expected, 1e-10)
    assert_near(state, final, 1e-10)


@pytest.mark.parametrize("way", ["file", "statistics", "pickle", "state_dict"])
def test_a_save_between_pieces_changes_nothing(way, tmp_path):
    def saved(model):
        if way == "pickle":
            return pickle.loads(pickle.dumps(model))
        if way == "state_dict":
            torch.save(model.state_dict(), tmp_path / "model")
            fresh = MODELS["standardized"]()
            fresh.load_state_dict(torch.load(tmp_path / "model"))
            return fresh
        diagres.save(model, tmp_path / "model", statistics=way == "statistics" or None)
        return diagres.load(tmp_path / "model")

    expected, *_ = in_pieces(MODELS["standardized"](), X, Y, [40, 80], forgetting=0.95)
    found, *_ = in_pieces(MODELS["standardized"](), X, Y, [40, 80], saved, forgetting=0.95)
    assert found.equal(expected)


def test_the_learner_can_be_left_out_of_a_file(tmp_path):
    model = MODELS["mixed"]()
    model.fit_online(X, Y)
    diagres.save(model, tmp_path / "model", statistics=False)
    loaded = diagres.load(tmp_path / "model")
    assert loaded.predict(X).equal(model.predict(X))
    with pytest.raises(ValueError, match="fit_online cannot continue a readout whose statistics"):
        loaded.fit_online(X, Y)
    with pytest.raises(ValueError, match="what fit_online stored must be uint8 of shape"):
        MODELS["square"]().readout.load_state_dict(model.readout.state_dict())


def spoiled(values, bad):
    result = values.clone()
    result[-1, 0] = bad
    return result


@pytest.mark.parametrize("steps", [1, 50])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda call: {"inputs": spoiled(call["inputs"], torch.nan)}, "inputs must be finite"),
        (lambda call: {"inputs": spoiled(call["inputs"], torch.inf)}, "inputs must be finite"),
        (lambda call: {"inputs": spoiled(call["inputs"], 1e160)}, "finite"),
        (lambda call: {"targets": spoiled(call["targets"], torch.inf)}, "targets must be finite"),
        (lambda call: {"targets": Y[:3]}, "same sequences and steps"),
        (lambda call: {"state": call["state"] * torch.nan}, "state must be finite"),
        (lambda call: {"state": call["state"][1:]}, "state must have shape"),
        (lambda call: {"forgetting": 0}, "forgetting must be"),
        (lambda call: {"forgetting": 1.01}, "forgetting must be"),
        (lambda call: {"inputs": [X, X], "targets": [Y, Y]}, "one sequence, got 2"),
    ],
)
def test_a_failed_call_leaves_the_model_as_it_was(change, message, steps):
    model = MODELS["square"]()
    _, state = model.fit_online(X[:60], Y[:60])
    twin = copy.deepcopy(model)
    call = {"inputs": X[60 : 60 + steps], "targets": Y[60 : 60 + steps], "state": state}
    with pytest.raises(ValueError, match=message):
        model.fit_online(**call | change(call))
    assert model.predict(X).equal(twin.predict(X))
    assert model.fit_online(X, Y)[0].equal(twin.fit_online(X, Y)[0])


def test_an_input_that_overflows_the_factor_is_refused_at_once():
    model = MODELS["None"]()
    _, state = model.fit_online(X, Y)
    with pytest.raises(ValueError, match="too large"):
        model.fit_online(1e160 * X[:1], Y[:1], state=state)


def test_weights_beyond_float32_are_refused_in_a_single_step():
    model = ESN(DiagonalReservoir(2, 12, seed=0), 2)
    _, state = model.fit_online(X, Y)
    with pytest.raises(ValueError, match=r"weights in torch\.float32 must be finite"):
        model.fit_online(X[:1], 1e45 * Y[:1], state=state)


@pytest.mark.parametrize("skipped", [0, 60])
def test_the_scaling_comes_from_the_first_piece_that_has_targets(skipped):
    model, twin = MODELS["standardized"](), MODELS["standardized"]()
    _, state = model.fit_online(X[:0], Y[:0])
    _, state = model.fit_online(X[:60], Y[:60], state=state, washout=skipped)
    model.fit_online(X[60:], Y[60:], state=state)
    twin.fit(X[:60], Y[:60])
    assert model.standardizer.target_mean.equal(twin.standardizer.target_mean)


def test_dropping_the_learner_frees_it():
    model = MODELS["mixed"]()
    in_pieces(model, X, Y, [119])
    learner = weakref.ref(model.readout._online)
    model.readout.drop_statistics()
    assert learner() is None


def test_changes_between_steps_are_noticed():
    model = MODELS["mixed"]()
    _, state = model.fit_online(X, Y)
    with pytest.raises(ValueError, match="partial_fit cannot continue what fit_online"):
        model.partial_fit(X, Y)
    model.readout.alpha = 0.1
    with pytest.raises(ValueError, match=r"alpha was 0\.001"):
        model.fit_online(X[:1], Y[:1], state=state)
    model.readout.reset()
    assert not model.fit_online(X[:1], Y[:1], state=state)[0].any()
    model.features.offset.data += 1
    with pytest.raises(ValueError, match="have changed"):
        model.fit_online(X[:1], Y[:1], state=state)
    model.fit(X, Y).partial_fit(X, Y)


@pytest.mark.parametrize(("alpha", "message"), [(0, "above 0"), ([0.1, 1], "among 2 alphas")])
def test_alphas_that_cannot_serve(alpha, message):
    with pytest.raises(ValueError, match=message):
        ESN(diagonal(), 2, alpha=alpha).fit_online(X, Y)


@pytest.mark.parametrize("features", [None, "mixed"])
def test_it_does_not_wind_up_while_the_input_is_idle(features):
    x = noise(120_000, 1)
    x[40_000:80_000] = 0.5
    y = x.roll(3, 0) + 0.01 * noise(120_000, 1, seed=1)
    reservoir = DiagonalReservoir(1, 100, input_scaling=0.1, seed=0, **DOUBLE)
    model = ESN(reservoir, 1, features, 1e-4)
    errors = model.fit_online(x, y, forgetting=0.999, progress=False)[0] - y
    assert errors[1000:].abs().max() < 5
    assert errors[-20_000:].square().mean().sqrt() < 0.02
    assert model.readout.weight.abs().max() < 50


@pytest.mark.parametrize(("features", "outputs"), [(1, 1), (6, 3), (21, 1)])
def test_the_kernel_takes_numpys_steps(features, outputs):
    rows = noise(30, features + outputs).numpy()
    rows[[3, 17], -1] = np.nan
    rows[5:9, : features // 2] = 0
    results = []
    for kernels in (rotations, compiled_rotations):
        upper = np.zeros(rotations.packed_size(features, outputs))
        scales = np.ones(features)
        predictions = kernels.absorb(upper, scales, rows.copy(), 2.0, 0.9)
        results.append((predictions, upper, scales, kernels.solve(upper, features, outputs)))
    for expected, found in zip(*results, strict=True):
        assert_near(found, expected, 1e-12)
    with pytest.raises(ValueError, match="upper must be"):
        compiled_rotations.absorb(upper[1:], scales, rows, 1.0, 1.0)
