"""Global shortcuts change no result, and a cast that would spoil one says so."""

import contextlib
import copy

import pytest
import torch

import diagres
from diagres import ESN, CascadeReservoir, DiagonalReservoir, PrecisionWarning, SequenceClassifier
from diagres.analysis import nrmse
from tests.helpers import DOUBLE, noise

SERIES = diagres.data.mackey_glass(1500)
MODELS = {
    "linear": lambda: ESN(DiagonalReservoir(1, 60, seed=0), 1),
    "portable": lambda: ESN(DiagonalReservoir(1, 60, backend="torch", seed=0), 1),
    "mixed": lambda: ESN(DiagonalReservoir(1, 60, seed=0), 1, "mixed"),
    "dense": lambda: ESN(diagres.DenseReservoir(1, 60, activation="tanh", seed=0), 1),
    "deep": lambda: ESN(diagres.DeepReservoir(1, 60, seed=0), 1),
}


class Rounding(torch.overrides.TorchFunctionMode):
    """Rounds the operands of float32 products when torch would be allowed to, on any processor."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_allowed = torch.backends.cuda.matmul.fp32_precision == "tf32"
        if is_allowed and "matmul" in function.__name__ and args[0].dtype == torch.float32:
            args = [operand.half().float() for operand in args]
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def matmul_precision(level):
    torch.set_float32_matmul_precision(level)
    try:
        with Rounding():
            yield
        assert torch.get_float32_matmul_precision() == level
    finally:
        torch.set_float32_matmul_precision("highest")


SHORTCUTS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "high": lambda: matmul_precision("high"),
    "medium": lambda: matmul_precision("medium"),
}


@pytest.mark.filterwarnings("ignore:Please use the new API settings")  # torch 2.9, at the old one
@pytest.mark.parametrize("shortcut", SHORTCUTS)
@pytest.mark.parametrize("name", MODELS)
def test_shortcuts_do_not_reach_a_model(name, shortcut):
    def results():
        model, x = MODELS[name]().fit(SERIES[:599], SERIES[1:600], 100), SERIES[:200].float()
        windows = SERIES.view(30, 50, 1)
        classifier = SequenceClassifier(model.reservoir, 2).fit(windows, [0, 1] * 15)
        return [
            model.predict(x),
            model.generate(x, 5),
            model(x)[0],
            model.step(x[:40])[0],
            classifier.scores(windows),
            classifier(windows.float()),
        ]

    expected = results()
    with SHORTCUTS[shortcut]():
        torch.testing.assert_close(results(), expected, rtol=0, atol=0)


def test_the_newer_switch_is_restored_too():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        with Rounding():
            found = MODELS["deep"]().fit(SERIES[:300], SERIES[1:301]).predict(SERIES)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(found, MODELS["deep"]().fit(SERIES[:300], SERIES[1:301]).predict(SERIES))


@pytest.mark.parametrize("build", [DiagonalReservoir, CascadeReservoir])
def test_lowering_precision_warns_when_weights_cancel(build, tmp_path):
    model = ESN(build(1, 200, seed=0, **DOUBLE), 1).fit(SERIES[:-1], SERIES[1:], 200)
    diagres.save(model, tmp_path / "model")

    def loaded(state):
        single = ESN(build(1, 200, seed=0), 1)
        single.load_state_dict(state)
        return single

    def error(model):
        return nrmse(model.predict(SERIES[:-1])[200:], SERIES[201:])

    for lower in [
        lambda: copy.deepcopy(model).float(),
        lambda: diagres.load(tmp_path / "model").to(torch.float32),
        lambda: loaded(model.state_dict()),
        lambda: loaded(dict(model.state_dict())),  # with no metadata
    ]:
        with pytest.warns(PrecisionWarning, match="fit again") as caught:
            assert error(lower()) > 5 * error(model)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("scale", [1.0, 1e7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_harmless_cast_is_silent(scale, dtype):
    x = noise(600, 1)
    y = scale * (x.roll(2, 0) + 0.1 * noise(600, 1, seed=1))
    model = ESN(DiagonalReservoir(1, 40, seed=0, **DOUBLE), 1, alpha=1.0).fit(x, y, 20)
    ESN(DiagonalReservoir(1, 40), 1).load_state_dict(dict(model.state_dict()))
    assert nrmse(model.to(dtype).predict(x)[20:], y[20:]) < 0.12
