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
from diagres import ESN, CascadeReservoir, DiagonalReservoir, SequenceClassifier
from diagres._engine import lagged, sequences
from diagres.lightning import ClosedFormModule, StackModule, TaskData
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
        if isinstance(module, diagres.ReservoirRNN):
            y = module(pack_sequence(CASES, enforce_sorted=False).to(device))[0].data
        else:
            y = module(x, [9, 4])
        return torch.autograd.grad(y.square().sum(), list(module.parameters()))

    for module in (
        diagres.ReservoirLayer(1, 6, True, True),
        diagres.ReservoirRNN(1, 6, bidirectional=True),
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


def no_block_waits():
    """Twice the blocks must make the host wait no more often."""
    sequences.DEVICE_ELEMENTS = 1 << 10
    lagged.MIN_WORK = 0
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
    for check in (fits_and_forecasts, pooled_models, layers, lightning_modules):
        with working():
            check()
    if NAME == "pretend":
        with working():
            planted_faults()
        no_block_waits()
