"""Predictions, free runs and pooled features are those of a plain loop."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from diagres import _checks
from diagres._engine import compiled, predict, sequences, two_way
from diagres._engine.pooling import POOLINGS, Pooling
from diagres._engine.sequences import Sequences
from tests.engine import plain
from tests.helpers import assert_near, noise

pytestmark = [
    pytest.mark.filterwarnings("ignore::diagres.DataWarning"),  # the targets are noise
    pytest.mark.usefixtures("kernels_at_any_size"),
]


def fitted(inputs=2, **options):
    x = 2 + 3 * noise(40, inputs)
    return plain.network(inputs, **options).fit(x, 4 * noise(40, 2, seed=1) - 1)


def in_users_units(model, x, teacher=None, state=None):
    if not model.standardize:
        return plain.run(model, x, teacher, state)
    scales = model.standardizer
    x = (x - scales.input_mean) / scales.input_scale
    teacher = None if teacher is None else (teacher - scales.target_mean) / scales.target_scale
    run = plain.run(model, x, teacher, state)
    return run._replace(
        outputs=run.outputs * scales.target_scale.numpy() + scales.target_mean.numpy()
    )


@pytest.fixture
def requests(monkeypatch):
    """The bytes that are checked against the memory, by what they are for."""
    sizes = {}
    monkeypatch.setattr(
        _checks, "fits_in_memory", lambda what, size, *_, **__: sizes.update({what: size})
    )
    return sizes


@pytest.mark.parametrize("wiring", plain.WIRINGS)
@pytest.mark.parametrize("options", [{}, {"features": "square", "standardize": True}])
@torch.no_grad()
def test_predictions(wiring, options, monkeypatch):
    model = fitted(**plain.WIRINGS[wiring], **options, alpha=30.0)
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 100)
    xs = [noise(length, 2, seed=length) for length in (12, 35, 1)]
    runs = [in_users_units(model, x) for x in xs]
    outputs, finals = model.predict(xs, return_state=True)
    assert_near(torch.cat(outputs), np.concatenate([run.outputs for run in runs]), 1e-11)
    assert_near(finals, np.stack([run.final for run in runs]), 1e-11)
    assert_near(model.predict(xs[1][5:], prefix=xs[1][:5]), runs[1].outputs[5:], 1e-11)
    assert_near(model(xs[0])[0], runs[0].outputs, 1e-11)
    assert_near(model.step(xs[2][0])[0], runs[2].outputs[0], 1e-11)


@pytest.mark.parametrize(
    ("fed", "outside", "feedback"), [(2, 0, False), (2, 1, False), (2, 3, True), (0, 1, True)]
)
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_free_runs(fed, outside, feedback, backend, requests):
    model = fitted(fed + outside, feedback=feedback, standardize=True, alpha=30.0)
    model.reservoir.backend = backend
    prefixes = [noise(length, 2, seed=length) for length in (6, 1, 9)]
    known = [noise(len(prefix) + 4, outside) for prefix in prefixes]
    found = model.generate(prefixes, 4, known=known if outside else None)
    assert requests["the forecast"] == 8 * 3 * 4 * (2 + fed + outside)

    for future, prefix, given in zip(found, prefixes, known, strict=True):
        # A series that is an input has each step's successor as its true output.
        teacher = prefix[1:] if fed else prefix
        inputs = torch.cat([prefix[:, :fed], given[: len(prefix)]], 1)
        state = (
            in_users_units(model, inputs[: len(teacher)], teacher).final if len(teacher) else None
        )
        latest = prefix[-1]
        for t in range(4):
            input_t = torch.cat([latest[:fed], given[len(teacher) + t]])
            _, outputs, state = in_users_units(model, input_t[None], None, state)
            latest = torch.from_numpy(outputs[0])
            assert_near(future[t], latest, 1e-11)


def test_a_free_run_needs_a_prefix_and_all_of_its_known_inputs():
    model = fitted(3)
    with pytest.raises(ValueError, match="at least one step"):
        model.generate([noise(5, 2), noise(0, 2)], 2, known=[noise(7, 1), noise(2, 1)])
    for steps in (5, 8):
        with pytest.raises(ValueError, match="known must cover"):
            model.generate(noise(5, 2), 2, known=noise(steps, 1))


@pytest.mark.parametrize(("features", "terms"), [(None, 3 + 2), ("mixed", 3 + 2 + 7)])
def test_the_compiled_loop_takes_narrow_models_or_small_batches(features, terms, monkeypatch):
    model = fitted(3, features=features)
    for most_terms, most_work, expected in [
        (terms, 0, True),
        (terms - 1, terms * 4 * 7, True),
        (terms - 1, terms * 4 * 7 - 1, False),
    ]:
        monkeypatch.setattr(compiled, "_MAX_TERMS", most_terms)
        monkeypatch.setattr(compiled, "_MAX_WORK", most_work)
        found = model._network.compiled_model(noise(4, 7), noise(4, 3))
        assert (found is not None) is expected


def test_a_linear_prediction_is_sized_by_its_inputs_and_outputs(monkeypatch):
    widths = []
    terms = []
    reduction = predict.reduction
    monkeypatch.setattr(predict, "block_rows", lambda width, _: widths.append(width) or 100)
    monkeypatch.setattr(predict, "reduction", lambda *a: terms.append(a[-1]) or reduction(*a))
    fitted(3).predict(noise(5, 3))
    assert (widths[0], terms) == (3 + 2, [3 + 1 + 2])  # the bias is one more input


def test_pooled_features(monkeypatch, requests):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 70)
    model = plain.network()
    xs = [noise(length, 2, seed=length) for length in (25, 3, 14)]
    states = [plain.run(model, x).columns for x in xs]
    expected = np.stack([np.r_[h.mean(0), h.max(0), h[-1]] for h in states])
    pooling = Pooling(model.reservoir, None, 7, POOLINGS)
    data = Sequences("sequences", xs, 2)
    assert_near(pooling.of_sequences(data), expected, 1e-12)
    padded = torch.nn.utils.rnn.pad_sequence(xs, batch_first=True)
    assert_near(pooling.of_batch(padded, data.lengths), expected, 1e-12)
    # Three poolings, twice over as they are joined, and the states.
    assert requests["the pooled features"] == 8 * 3 * (6 * 7 + 7)


@pytest.mark.parametrize("rows", [4, 8, 28])
def test_scans_in_both_directions(rows, monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", rows * 2 * 3 * 4 // 4)
    modes = np.array([0.5 + 0.3j, -0.2 + 0.7j])
    xs = [noise(length, 3, seed=length).numpy() for length in (9, 4, 13, 3, 2)]
    found = [np.full((2, 3, len(x), 4), np.nan) for x in xs]
    sizes = []
    windows = two_way.two_way_states(Sequences("x", xs, 3), torch.tensor(modes.view(float)), "cpu")
    for block, *sides in windows:
        sizes.append(len(block.indices) * block.steps)
        for row, (index, length) in enumerate(zip(block.indices, block.lengths, strict=True)):
            steps = slice(block.start, block.start + length)
            found[index][:, :, steps] = torch.stack(sides)[:, row, :, :length]
    assert rows / 2 < max(sizes) <= rows

    for x, states in zip(xs, found, strict=True):
        drives = [x, np.diff(x, axis=0, prepend=x[:1])]
        for side, way in enumerate((1, -1)):
            pairs = zip(modes, drives, strict=True)
            expected = [lfilter([1], [1, -mode], u[::way], axis=0)[::way].T for mode, u in pairs]
            assert_near(states[side], np.stack(expected, -1).copy().view(float), 1e-12)
