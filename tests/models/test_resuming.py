"""Nothing that was fitted is lost or mixed up, whatever is done to a model between calls."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.signal
import torch

import diagres
from diagres import ESN, DiagonalReservoir, SequenceClassifier
from tests.helpers import DOUBLE, assert_near, noise

X, Y = noise(200, 1), noise(200, 1, seed=1)


def build(**options):
    return ESN(DiagonalReservoir(1, 8, seed=0, **DOUBLE, **options), 1, alpha=0.5)


def test_unsolved_data_is_saved_or_missed(tmp_path):
    model, path = build(), tmp_path / "model"
    state = model.partial_fit(X[:150], Y[:150], solve=False)
    diagres.save(model, path)
    resumed = diagres.load(path)
    resumed.partial_fit(X[150:], Y[150:], state)
    assert_near(resumed.readout.weight, build().fit(X, Y).readout.weight, 1e-10)

    diagres.save(model, path, statistics=False)
    blank = build()
    blank.load_state_dict(dict(model.state_dict()))
    for forgetful in (diagres.load(path), blank):
        with pytest.raises(ValueError, match="cannot continue"):
            forgetful.partial_fit(X, Y)
    with pytest.raises(ValueError, match="call solve first"):
        model.readout.drop_statistics()


def test_statistics_can_be_dropped(tmp_path):
    model = ESN(DiagonalReservoir(1, 100, seed=0), 1).fit(X, Y)
    size, expected = len(pickle.dumps(model)), model.predict(X)
    model.readout.drop_statistics()
    assert len(pickle.dumps(model)) < size / 5
    assert torch.equal(model.predict(X), expected)
    with pytest.raises(ValueError, match="dropped"):
        diagres.save(model, tmp_path / "model", statistics=True)


@pytest.mark.parametrize("change", ["phase", "gain"])
def test_statistics_of_another_reservoir_are_refused(change):
    for cls, data in [(ESN, (X, Y.expand(-1, 2))), (SequenceClassifier, ([X, Y], [0, 1]))]:
        model = cls(DiagonalReservoir(1, 8, trainable=True), 2, "tanh").fit(*data)
        if change == "phase":
            model.reservoir.phase.data += 0.05
        else:
            model.features.gain = 0.1
        with pytest.raises(ValueError, match="have changed"):
            model.partial_fit(*data)
        with pytest.warns(diagres.StatisticsWarning):
            model.solve()
        model.fit(*data).partial_fit(*data)


def test_a_diagonalised_model_resumes():
    dense = ESN(diagres.DenseReservoir(1, 8, seed=0, **DOUBLE), 1, alpha=0.5).fit(X, Y)
    diagonal = dense.diagonalize()
    for model in (dense, diagonal):
        model.partial_fit(Y, X)
    assert_near(diagonal.predict(X), dense.predict(X), 1e-9)


class Plain:
    """The same model in NumPy. It keeps its rows, and knows when the library must refuse."""

    def __init__(self, reservoir, alpha):
        self.modes = reservoir.eigenvalues.numpy().copy()
        self.weight, self.pairs = reservoir.input_weight.numpy()[0].copy(), reservoir.pairs
        self.alpha, self.rows, self.solution = alpha, [], None
        self.is_pending = self.is_lost = self.is_stale = False

    def states(self, x):
        paired = self.weight[: 2 * self.pairs].view(complex)
        gains = np.concatenate([paired, self.weight[2 * self.pairs :]])
        modes = [
            scipy.signal.lfilter([g], [1, -m], x) for g, m in zip(gains, self.modes, strict=True)
        ]
        parts = [[h.real, h.imag] if i < self.pairs else [h.real] for i, h in enumerate(modes)]
        return np.stack([*(column for part in parts for column in part), np.ones(len(x))], 1)

    def add(self, x, y, solve):
        self.rows.append(np.column_stack([self.states(x), y]))
        self.is_pending = not solve
        if solve:
            design, goal = np.split(np.concatenate(self.rows), [-1], 1)
            penalty = np.diag([self.alpha] * len(self.weight) + [0])
            self.solution = np.linalg.solve(design.T @ design + penalty, design.T @ goal)

    def lose_statistics(self):
        self.is_lost = self.is_lost or bool(self.rows)


@pytest.mark.parametrize("seed", range(25))
def test_any_sequence_of_operations_agrees_with_numpy_or_raises(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "model"
    model = build()
    model.readout.solver = str(rng.choice(["auto", "cholesky", "qr"]))
    plain, tolerance = Plain(model.reservoir, 0.5), 1e-9
    operations = [
        "fit",
        *["partial_fit"] * 4,
        "cast",
        "copy",
        "pickle",
        "save",
        "save",
        "load",
        "edit",
    ]
    for operation in rng.choice(operations, 30):
        x, y = rng.standard_normal((2, rng.choice([3, 40, 90])))
        flag = bool(rng.integers(2))
        if operation == "fit":
            model.fit(x, y)
            plain.rows, plain.is_lost, plain.is_stale = [], False, False
            plain.add(x, y, True)
        elif operation == "partial_fit" and (plain.is_lost or plain.is_stale):
            with pytest.raises(ValueError, match=r"cannot continue|have changed"):
                model.partial_fit(x, y, solve=flag)
        elif operation == "partial_fit":
            model.partial_fit(x, y, solve=flag)
            plain.add(x, y, flag)
        elif operation == "cast":
            model, tolerance = (model.float(), 1e-4) if flag else (model.double(), tolerance)
        elif operation == "copy":
            model = copy.deepcopy(model)
        elif operation == "pickle":
            model = pickle.loads(pickle.dumps(model))
        elif operation == "save":
            keeps = flag and not plain.is_lost
            diagres.save(model, path, statistics=keeps or None)
            model = diagres.load(path)
            if not (keeps or plain.is_pending):
                plain.lose_statistics()
        elif operation == "load":
            torch.save(model.state_dict(), file := io.BytesIO())
            file.seek(0)
            model = build().to(model.reservoir.dtype)
            model.load_state_dict(torch.load(file))
            plain.lose_statistics()
        else:
            model.reservoir.input_weight.data.mul_(1.25)
            plain.weight *= 1.25
            plain.is_stale = bool(plain.rows)

        if plain.solution is None:
            with pytest.raises(diagres.NotFittedError):
                model.predict(x)
        else:
            assert_near(model.predict(x), plain.states(x) @ plain.solution, tolerance)
