import copy
import itertools

import numpy as np
import pytest
import reservoirpy
import sklearn.linear_model
import torch

import diagres
from diagres import ESN, DenseReservoir, DiagonalReservoir
from diagres._engine import blocks, sequences
from tests.helpers import DOUBLE, assert_near, noise

ALL_TERMS = {"feedback": True, "readout_input": True, "readout_previous": True}


def diagonal(inputs=2, size=15, **options):
    return DiagonalReservoir(inputs, size, seed=0, **DOUBLE, **options)


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 500)


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("features", [None, "square", "tanh", "mixed", torch.nn.Softsign()])
@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr"])
def test_fit_on_ragged_data_matches_scikit_learn(features, solver):
    model = ESN(diagonal(bias=True), 2, features, 0.1, solver)
    inputs = [noise(n, 2, seed=n) for n in (150, 4, 0, 61)]
    targets = [noise(n, 2, seed=n + 1) for n in (150, 4, 0, 61)]
    model.fit(inputs, targets, washout=10)
    terms = [(model.features or torch.clone)(model.reservoir(x)[0]) for x in inputs]
    peer = sklearn.linear_model.Ridge(0.1).fit(
        *(torch.cat([s[10:] for s in p]) for p in (terms, targets))
    )
    for found, states in zip(model.predict(inputs), terms, strict=True):
        assert_near(found, states.numpy() @ peer.coef_.T + peer.intercept_, 1e-9)

    padded = [torch.nn.utils.rnn.pad_sequence(p, True, torch.nan) for p in (inputs, targets)]
    other = copy.deepcopy(model).fit(*padded, washout=10, lengths=[150, 4, 0, 61])
    expected = torch.nn.utils.rnn.pad_sequence(model.predict(inputs), True)
    assert_near(other.predict(padded[0], lengths=[150, 4, 0, 61]), expected, 1e-9)
    assert_near(other(padded[0], lengths=[150, 4, 0, 61])[0], expected, 1e-9)


def test_accepted_forms_of_data(tmp_path):
    series = np.random.default_rng(0).integers(0, 9, 80)
    np.save(tmp_path / "series.npy", series.astype(">f4"))
    mapped = np.load(tmp_path / "series.npy", mmap_mode="r")
    forms = [series, series.tolist(), series[:, None].tolist(), mapped, series[::-1].copy()[::-1]]
    expected = (
        ESN(diagonal(1), 1, alpha=1.0).fit(*[torch.tensor(series)[:, None]] * 2).predict(series)
    )
    assert expected.shape == (80, 1)
    for form in forms:
        assert_near(ESN(diagonal(1), 1, alpha=1.0).fit(form, form).predict(form), expected, 1e-12)


def test_nan_targets_mean_no_target():
    inputs, targets = noise(90, 2), noise(90, 1, seed=1)
    targets[::3] = torch.nan
    model = ESN(diagonal(), 1, alpha=0.1).fit(inputs, targets)
    keep = ~targets[:, 0].isnan()
    peer = sklearn.linear_model.Ridge(0.1).fit(model.reservoir(inputs)[0][keep], targets[keep, 0])
    assert_near(model.readout.weight[:, 0], peer.coef_, 1e-9)


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_feedback_follows_the_papers_equations(solver):
    reservoir, u, y = diagonal(3, input_scaling=[1, 1, 0.1]), noise(120, 2), noise(120, 1, seed=1)
    model = ESN(reservoir, 1, alpha=5.0, solver=solver, **ALL_TERMS).fit(u, y, washout=5)
    previous = torch.cat([torch.zeros(1, 1), y[:-1]])
    terms = torch.cat([reservoir(torch.cat([u, previous], 1))[0], u, previous], 1)
    peer = sklearn.linear_model.Ridge(5.0).fit(terms[5:], y[5:, 0])
    assert_near(model(u, teacher=y)[0][:, 0], peer.predict(terms), 1e-10)
    state, output, free = None, torch.zeros(1), []
    for input_t in u:
        state = reservoir.step(torch.cat([input_t, output]), state)
        free.append(output := torch.tensor(peer.predict(torch.cat([state, input_t, output])[None])))
    assert_near(model.predict(u), torch.stack(free), 1e-9)


@pytest.mark.parametrize("options", [{}, {"features": "tanh"}, ALL_TERMS])
@pytest.mark.parametrize("alpha", [1e-14, 0.1, "auto"])
def test_partial_fit_equals_fit(options, alpha):
    inputs, targets = noise(2, 200, 2), noise(2, 200, 1, seed=1)
    whole, pieces = (
        ESN(diagonal(2 + ("feedback" in options), 9), 1, alpha=alpha, **options) for _ in "ab"
    )
    whole.fit(inputs, targets, washout=20)
    state = None
    for start, stop in itertools.pairwise([0, 12, 23, 23, 90, 200]):
        state = pieces.partial_fit(
            inputs[:, start:stop], targets[:, start:stop], state, max(0, 20 - start)
        )
    assert_near(pieces(inputs, teacher=targets)[0], whole(inputs, teacher=targets)[0], 1e-8)
    assert_near(state, whole(inputs, teacher=targets)[1], 1e-12)


def test_validation_chooses_alpha():
    inputs, held_out, alphas = noise(60, 2), noise(90, 2, seed=5), [1e-6, 1e-2, 1.0, 1e3]
    targets, truth = inputs[:, :1] + noise(60, 1, seed=1), held_out[:, :1]
    model = ESN(diagonal(basis="random"), 1, alpha=alphas).fit(
        inputs, targets, 9, validation=(held_out, truth)
    )
    singles = (ESN(model.reservoir, 1, alpha=alpha).fit(inputs, targets, 9) for alpha in alphas)
    errors = torch.stack(
        [(single.predict(held_out) - truth)[9:].square().mean() for single in singles]
    )
    assert_near(model.readout.search[1], errors, 1e-7)
    assert model.readout.selected_alpha == alphas[errors.argmin()]


@pytest.mark.parametrize("options", [ALL_TERMS, {"feedback": True, "features": "tanh"}])
def test_eigenbasis_transformation_and_training_match_the_dense_model(options):
    dense = DenseReservoir(
        3, 300, leak_rate=0.6, bias=True, input_scaling=[1, 1, 0.1], seed=0, **DOUBLE
    )
    inputs = noise(900, 2)
    targets = inputs.roll(3, 0)[:, :1] + 0.1 * noise(900, 1, seed=1)
    model = ESN(dense, 1, alpha=1.0, **options).fit(inputs, targets, washout=50)
    expected, converted = model.predict(inputs), model.diagonalize()
    assert isinstance(converted.reservoir, DiagonalReservoir)
    assert model.reservoir is dense
    assert_near(converted.predict(inputs), expected, 1e-9)
    retrained = ESN(DiagonalReservoir.from_dense(dense), 1, alpha=1.0, **options)
    assert_near(retrained.fit(inputs, targets, washout=50).predict(inputs), expected, 1e-8)


@pytest.mark.parametrize("options", [{}, {"increment": True}, {"feedback": True}])
def test_generate_continues_oscillators(options):
    series = diagres.data.mso(900, 3)
    model = ESN(diagonal(1 + ("feedback" in options), 60), 1, **options)
    model.fit(series[:599], series[1:600], washout=300)
    assert_near(model.generate(series[:600], 200), series[600:800], 1e-7)
    future = model.generate([series[:500], series[100:700]], 50)
    assert_near(future, torch.stack([series[500:550], series[700:750]]), 1e-7)
    assert_near(model.generate(series[None, :1], 1)[0], model.predict(series[:1]), 1e-12)


def test_generate_from_feedback_alone():
    series = diagres.data.mso(700, 2)
    model = ESN(diagonal(1, 40), 1, feedback=True).fit(series[:600, :0], series[:600], washout=300)
    assert_near(model.generate(series[:600], 100), series[600:], 1e-7)


def test_forward_is_differentiable():
    model = ESN(diagonal(size=4), 1, "mixed", 0.1).fit(noise(30, 2), noise(30))
    leaves = [noise(5, 2).requires_grad_(), noise(4).requires_grad_()]
    assert torch.autograd.gradcheck(model, leaves)


def test_errors_leave_the_model_as_it_was():
    model, x, y = ESN(diagonal(), 1), noise(40, 2), noise(40, 1)
    for call in (model.predict, model, lambda x: model.generate(x, 3)):
        with pytest.raises(diagres.NotFittedError, match="call fit"):
            call(x)
    before = model.fit(x, y).predict(x)
    cases = {
        "inputs must be finite": (x * torch.nan, y),
        "targets must be finite or NaN": (x, y / 0),
        r"inputs must have shape \(time, 2\)": (x[:, :1], y),
        "same sequences and steps": (x, y[1:]),
        "washout must be shorter": (x, y, 40),
        "at least one sample": (x, y * torch.nan),
        "validation inputs must be finite": (x, y, 0, None, (x / 0, y)),
    }
    for message, arguments in cases.items():
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)
    assert torch.equal(model.predict(x), before)
    with pytest.raises(ValueError, match="feeds outputs back"):
        model.generate(x, 3)
    with pytest.raises(diagres.TooLargeError, match=r"8,000\.0 GB"):
        ESN(diagonal(1, 10**6), 1).fit(np.zeros(10**6), np.zeros(10**6))


@pytest.mark.parametrize("progress", [False, True])
def test_progress_bar(progress, monkeypatch, capsys):
    monkeypatch.setattr(blocks, "PROGRESS_DELAY", 0)
    ESN(diagonal(), 1).fit(noise(40, 2), noise(40), progress=progress)
    assert ("fit: 100%" in capsys.readouterr().err) == progress


def reset(peer):
    """As `Model.reset`, which ReservoirPy 0.4.0 lacks."""
    for node in peer.nodes:
        node.reset()
    peer.feedback_buffers = {edge: 0 * past for edge, past in peer.feedback_buffers.items()}


@pytest.mark.parametrize(
    ("leak", "bias", "options"),
    [
        (0.5, 0.3, None),
        (np.linspace(0.3, 1, 60), np.linspace(-1, 1, 60), {}),
        (1.0, 0.0, {"input_to_readout": True}),
        (0.8, 0.1, {"feedback": True, "input_to_readout": True}),
    ],
)
def test_import_from_reservoirpy(leak, bias, options):
    node = reservoirpy.nodes.Reservoir(
        60, lr=leak, sr=0.8, bias=bias, activation="identity", input_scaling=0.2, seed=0
    )
    ridge, inputs = reservoirpy.nodes.Ridge(1.0), noise(300, 2).numpy()
    peer = node >> ridge if options is None else reservoirpy.ESN(node, ridge, **options)
    with pytest.raises(ValueError, match="must be trained"):
        diagres.from_reservoirpy(peer)
    peer.fit(inputs, np.roll(inputs, 2, 0)[:, :1], warmup=20)
    reset(peer)
    assert_near(diagres.from_reservoirpy(peer).predict(inputs), peer.run(inputs), 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"lr": 0.3, "sr": 1.2, "bias": 0.4, "feedback": True, "input_to_readout": True}]
)
def test_import_of_reservoirpys_default_tanh_model(options):
    inputs = noise(200, 2).numpy()
    peer = reservoirpy.ESN(units=40, ridge=1.0, seed=0, **options)
    peer.fit(inputs, np.roll(inputs, 2, 0)[:, :1], warmup=20)
    reset(peer)
    assert_near(diagres.from_reservoirpy(peer).predict(inputs), peer.run(inputs), 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"activation": "relu"}, "or tanh, got relu"), ({"lr": np.linspace(0.2, 1, 20)}, "one lr")],
)
def test_a_reservoirpy_model_with_no_equal_is_refused(options, message):
    inputs = noise(50, 1).numpy()
    peer = reservoirpy.ESN(units=20, ridge=1.0, seed=0, **options).fit(inputs, inputs)
    with pytest.raises(ValueError, match=message):
        diagres.from_reservoirpy(peer)


def test_a_gap_at_the_first_fitted_step_is_left_out():
    inputs, targets = noise(200, 2), noise(200, 1, seed=1)
    targets[10] = torch.nan
    found = ESN(diagonal(), 1, alpha=0.1).fit(inputs, targets, washout=10)
    expected = ESN(diagonal(), 1, alpha=0.1).fit(inputs, targets, washout=11)
    assert_near(found.readout.weight, expected.readout.weight, 1e-9)


def test_nan_is_refused_wherever_it_would_enter_the_state():
    x, gappy = noise(40, 1), noise(40, 1).index_fill(0, torch.tensor(39), torch.nan)
    with pytest.raises(ValueError, match="no NaN when they are fed back"):
        ESN(diagonal(), 1, feedback=True).fit(x, gappy)
    model = ESN(diagonal(1), 1).fit(x[:-1], x[1:])
    with pytest.raises(ValueError, match="state must be finite"):
        model.predict(x, torch.full((15,), torch.nan))
    with pytest.raises(ValueError, match="prefix must be finite"):
        model.generate(gappy, 3)


def test_a_free_run_stops_at_each_length():
    x = noise(2, 30, 1)
    model = ESN(diagonal(input_scaling=[1, 0.1]), 1, alpha=9.0, feedback=True).fit(x, x)
    assert_near(model(x, lengths=[30, 7])[1][1], model(x[1, :7])[1], 1e-12)
