"""Every model on a device, against its twin on the CPU: ``python -m tests.models.on_device NAME``.

NAME is "cuda"; or "pretend" or "pretend-apple", which has no float64.
"""

import contextlib
import copy
import sys
import warnings

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.nn.utils.rnn import pack_sequence

import diagres
import diagres_kernels
from diagres import ESN, CascadeReservoir, DiagonalReservoir, SequenceClassifier, analysis
from diagres._engine import direct, sequences
from diagres._engine.halving import planning
from diagres.estimators import ESNRegressor, ReservoirClassifier, ReservoirRegressor
from diagres.lightning import ClosedFormModule, StackModule, TaskData
from diagres.ops.gram import shifted_gram
from tests.helpers import assert_near, noise

NAME = sys.argv[1]
if NAME == "cuda":
    DEVICE, working = torch.device("cuda"), contextlib.nullcontext
else:
    from benchmarks.gpu import pretend_device

    DEVICE, working = pretend_device.DEVICE, pretend_device.counting
    diagres_kernels.NO_FLOAT64.update([DEVICE.type] if NAME == "pretend-apple" else [])
CAN_FIT = NAME != "pretend-apple"

SERIES = diagres.data.mso(301, 2).float() / 2
X, Y = SERIES[:-1], SERIES[1:]
CASES, LABELS = [noise(5 + i, 1, seed=i).float() for i in range(8)], [0, 1] * 4


def diagonal(inputs=1, **options):
    return DiagonalReservoir(inputs, 12, seed=0, **options)


def networks():
    for reservoir, options in [
        (diagonal(bias=True), {}),
        (diagonal(), {"features": "mixed", "standardize": True}),
        (diagonal(basis="random"), {"features": "tanh"}),
        (diagonal(2, input_scaling=[1, 0.1]), {"feedback": True, "solver": "qr"}),
        (CascadeReservoir(1, 12, 2, seed=0), {}),
        (diagres.DenseReservoir(1, 12, seed=0), {}),
    ]:
        yield ESN(reservoir, 1, alpha=[0.1, 1.0], **options)


def fits_and_forecasts():
    for twin in networks():
        model = copy.deepcopy(twin)
        twin.fit([X[:200], X[200:]], [Y[:200], Y[200:]], 20)
        model.partial_fit(X[:200], Y[:200], washout=20)
        if model.standardize or not CAN_FIT:
            model.fit([X[:200], X[200:]], [Y[:200], Y[200:]], 20)
        model.to(DEVICE)  # the statistics must follow
        if CAN_FIT and model.standardize:
            model.fit([X[:200], X[200:]], [Y[:200], Y[200:]], 20)
        elif CAN_FIT:
            model.partial_fit(X[200:].to(DEVICE), Y[200:], washout=20)
        else:
            with pytest.raises(ValueError, match="on the CPU"):
                model.fit(X, Y)
        assert_near(model.predict(X), twin.predict(X), 1e-3)
        assert_near(model.predict([X[:9], X])[0], twin.predict(X[:9]), 1e-3)
        assert_near(model.generate(X, 5), twin.generate(X, 5), 1e-3)
        assert_near(model(X.to(DEVICE))[0], twin(X)[0], 1e-3)


def pooled_models():
    twin = SequenceClassifier(diagonal(), 2, alpha=0.1).fit(CASES, LABELS)
    model = copy.deepcopy(twin).to(DEVICE)
    assert_near(
        (model.fit(CASES, LABELS) if CAN_FIT else model).scores(CASES), twin.scores(CASES), 1e-3
    )
    expected = diagres.MultiScaleFeatures(1, 4, 2, seed=0).fit_transform(CASES)
    found = diagres.MultiScaleFeatures(1, 4, 2, seed=0, device=DEVICE).fit_transform(CASES)
    assert (found.cpu() - expected).abs().mean() < 0.01


def layers():
    def gradients(module, device):
        module, x = copy.deepcopy(module).to(device), noise(2, 9, 1).float().to(device)
        if isinstance(module, diagres.ReservoirLayer):
            y = module(x, [9, 4]) + module(x, elapsed=x[..., 0].abs())
        else:
            packed = pack_sequence(CASES, enforce_sorted=False).to(device)
            y = module(packed, resets=packed.data[:, 0] > 0.5)[0].data
        return torch.autograd.grad(y.square().sum(), list(module.parameters()))

    for module in (
        diagres.ReservoirLayer(1, 6, True, True),
        diagres.ReservoirRNN(1, 6, bidirectional=True),
        diagres.GatedRNN(1, 6, bidirectional=True),
    ):
        for pair in zip(gradients(module, DEVICE), gradients(module, "cpu"), strict=True):
            assert_near(*pair, 1e-3)


def lightning_modules():
    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    series = TaskData("mso", 400, window=60, washout=20)
    for module in (ClosedFormModule(1, 1, 12, alpha=0.1), StackModule(1, 1, 4, 4, 1)):
        errors = []
        for device in ("cpu", DEVICE):
            torch.manual_seed(0)
            strategy = SingleDeviceStrategy(
                device, None if NAME == "cuda" and device == DEVICE else Accelerator()
            )
            options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            trainer = lightning.Trainer(
                strategy=strategy, max_epochs=1, inference_mode=False, **options
            )
            trainer.fit(own := copy.deepcopy(module), series)
            errors.append([trainer.callback_metrics["val_nrmse"], trainer.predict(own, series)[0]])
        for pair in zip(*errors, strict=True):
            assert_near(*pair, 1e-2)


def analyses():
    twin = ESN(diagonal(), 1, alpha=0.1).fit(X, Y)
    model = copy.deepcopy(twin).to(DEVICE)
    assert analysis.memory_capacity(model.reservoir) == pytest.approx(
        analysis.memory_capacity(twin.reservoir)
    )
    assert analysis.consistency(model, X.to(DEVICE)) == pytest.approx(analysis.consistency(twin, X))
    assert analysis.nrmse([X.to(DEVICE)], [Y.to(DEVICE)]) == pytest.approx(analysis.nrmse(X, Y))
    drawn = analysis.plot_forecast(Y.to(DEVICE), X.to(DEVICE)).lines[1].get_ydata()
    assert_near(drawn, X[:, 0], 0)
    series = TaskData("mso", 400, window=60, washout=20)
    series.setup("test")
    windows = torch.cat([targets for _, targets in series.test_dataloader()]).float()
    assert_near(series.to_series(windows.to(DEVICE)), series.to_series(windows), 0)


def conversions():
    x = X.to(DEVICE)
    for basis in (None, "random"):
        twin = diagonal(bias=True, basis=basis)
        assert_near(copy.deepcopy(twin).to(DEVICE).to_dense()(x)[0], twin.to_dense()(X)[0], 1e-5)
    dense = ESN(diagres.DenseReservoir(1, 12, activation=None, seed=0), 1, alpha=0.1).fit(X, Y)
    assert_near(copy.deepcopy(dense).to(DEVICE).diagonalize().predict(X), dense.predict(X), 1e-3)

    twin = ESN(diagonal(), 1, "mixed", alpha=0.1, standardize=True).fit(X, Y)
    returned = copy.deepcopy(twin).to(DEVICE).to("cpu", torch.float64)
    assert_near(returned.predict(X), twin.double().predict(X), 0)

    trainable = diagonal(trainable=True).to(DEVICE)
    halved = trainable.eigenvalues.detach().cpu() / 2
    trainable.eigenvalues = halved.to(DEVICE)
    assert_near(trainable.eigenvalues, halved, 1e-5)
    readout = diagres.Ridge(300, 1, dtype=torch.float64)
    readout.set_weights(x, x[0], 1.0)
    assert_near(readout.weight, X, 0)

    def solved(device):
        features = noise(300, 3).float().to(device).requires_grad_()
        alpha = torch.tensor(2.0).to(device).requires_grad_()
        weight, bias = diagres.ridge_solve(features, Y.to(device), alpha)
        assert weight.device == bias.device == features.device
        return weight, bias, *torch.autograd.grad(weight.sum(), [features, alpha])

    for pair in zip(solved(DEVICE), solved("cpu"), strict=True):
        assert_near(*pair, 1e-5)


def estimators():
    """They take tensors on a device wherever they take arrays."""
    cases = noise(8, 20).float()
    labels = torch.tensor(LABELS)
    options = {"device": DEVICE if CAN_FIT else "cpu", "random_state": 0}
    for model, x, y in [
        (ESNRegressor(10, 0.5, 0.1, **options), X, Y),
        (ReservoirClassifier(2, 1.0, **options), cases, labels),
        (ReservoirRegressor(2, 1.0, **options), cases, labels.float()),
    ]:
        expected = model.fit(x.numpy(), y.numpy()).score(x.numpy(), y.numpy())
        x = x.to(DEVICE)
        y = y.to(DEVICE)
        assert model.fit(x, y).score(x, y, torch.ones_like(y).flatten()) == pytest.approx(expected)
        assert model.fit(list(x), list(y)).score(list(x), y) == pytest.approx(expected)


def free_run_choice():
    wave = torch.sin(0.3 * torch.arange(81.0)).double()[:, None]
    options = {"device": DEVICE if CAN_FIT else "cpu", "random_state": 0}
    model = ESNRegressor(10, 0.5, gain=0.5, leak_rate=1, depth=1, **options)
    assert_near(model.fit(wave[:59], wave[1:60]).generate(wave[:60], 21), wave[60:], 0.05)


def many_sequences():
    """A longer list takes no more launches."""
    twin = ESN(diagonal(), 1, alpha=0.1).fit(X, Y)
    model = copy.deepcopy(twin).to(DEVICE)
    launches = []
    for count in (20, 40):
        cases = [X[i : i + (7 * i) % 23] for i in range(count)]
        sent = [case.to(DEVICE) for case in cases]
        before = launched()
        outputs = model.predict(sent)
        launches.append(launched() - before)
        for found, case in zip(outputs, cases, strict=True):
            assert_near(found, twin.predict(case), 1e-4)
    assert launches[0] == launches[1]
    with pytest.MonkeyPatch.context() as patch:  # blocks that start in the middle of a sequence
        patch.setattr(sequences, "DEVICE_ELEMENTS", 400)
        cases = [X[i : 100 + (7 * i) % 23] for i in range(12)]
        outputs = model.predict([case.to(DEVICE) for case in cases])
        assert_near(torch.cat(outputs), torch.cat(twin.predict(cases)), 1e-4)


def fits_by_halving():
    """More lags, and more sequences, take no more launches."""
    launches = []
    for radius, count in [(0.1, 6), (0.3, 12)]:
        reservoir = DiagonalReservoir(2, 160, spectral_radius=radius, seed=0, dtype=torch.float64)
        twin = ESN(reservoir, 1, alpha=1e-3, solver="qr")
        model = copy.deepcopy(twin).to(DEVICE)
        x = noise(count, 200, 2)
        y = x[..., :1].roll(2, 1)
        twin.fit(x, y)
        before = launched()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(planning, "MIN_WORK", 0)
            patch.delattr(direct, "fold_rows")  # so that no other path can stand in
            model.fit(x, y)
        launches.append(launched() - before)
        assert_near(model.readout.weight, twin.readout.weight, 1e-8)
    assert launches[1] <= launches[0]


def learns_online():
    for options in ({"features": "mixed", "standardize": True}, {"readout_previous": True}):
        twin = ESN(diagonal(), 1, alpha=0.1, **options).fit(X, Y)
        model = copy.deepcopy(twin).to(DEVICE)
        y = Y.where(Y < 1, torch.nan)
        found, state = model.fit_online(X.to(DEVICE), y.to(DEVICE), forgetting=0.99)
        assert found.device == state.device == model.readout.weight.device
        assert_near(found, twin.fit_online(X, y, forgetting=0.99)[0], 1e-3)


def gram_matrices():
    rows = noise(50, 300)
    shift = rows[0]
    found = shifted_gram([rows[:, :298].to(DEVICE), rows[:, 298:].to(DEVICE)], shift.to(DEVICE))
    centred = torch.cat([rows - shift, torch.ones(50, 1)], 1)
    assert_near(found, centred.T @ centred, 1e-13)


def launched():
    return 0 if NAME == "cuda" else pretend_device.LAUNCHES.total()


def single_call_is_refused():
    x = X.to(DEVICE)
    with pytest.raises(TypeError, match="in one call"):
        x.to("cpu", torch.float64)
    with pytest.raises(TypeError, match="in one call"):
        X.double().copy_(x)


def no_block_waits():
    """Twice the blocks must make the host wait no more often."""
    sequences.DEVICE_ELEMENTS = 1 << 10
    planning.MIN_WORK = 0
    planning._MIN_GAIN = 0
    by_lags = ESN(DiagonalReservoir(1, 60, spectral_radius=0.1, seed=0, dtype=torch.float64), 1)
    for model in [*networks(), by_lags, SequenceClassifier(diagonal(), 2, alpha=0.1)]:
        if getattr(model, "feedback", False):  # its free run is on a copy on the CPU
            continue
        waits = []
        for steps in (120, 240):
            with working():
                x, lengths = (
                    (0.1 * noise(3, steps, 1)).float().to(DEVICE),
                    [steps // 2, steps, steps - 9],
                )
                targets = x.roll(1, 1).where(x < 0.1, torch.nan) if model.features else x.roll(1, 1)
                model.to(DEVICE)
            with working():
                model.fit(x, targets if isinstance(model, ESN) else [0, 1, 0], lengths=lengths)
                model.predict(x, lengths=lengths)
            waits.append(pretend_device.WAITS.copy())
        assert not waits[1] - waits[0], waits[1] - waits[0]


def planted_faults():
    model = ESN(diagonal(), 1).fit(X, Y)
    left_behind = model.readout.statistics
    model.to(DEVICE).readout.statistics = left_behind
    with pytest.raises(RuntimeError):
        model.partial_fit(X, Y)


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("error", diagres.DiagresWarning)
    checks = [fits_and_forecasts, pooled_models, layers, lightning_modules]
    checks += [analyses, conversions, estimators, free_run_choice, many_sequences]
    checks += (
        [fits_by_halving, learns_online, gram_matrices] if CAN_FIT else [single_call_is_refused]
    )
    for check in checks:
        with working():
            check()
    if NAME == "pretend":
        with working():
            planted_faults()
        no_block_waits()
