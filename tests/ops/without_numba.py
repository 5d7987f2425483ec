"""Calls for a fresh process, in which Numba cannot work or must not be imported."""

import warnings

import pytest
import torch

import diagres
from diagres.ops import backends, gram, mixing

WAVE = diagres.data.mso(420, oscillators=2).float() / 2


def a_scan():
    states = diagres.scan(torch.tensor([0.5]), torch.ones(3, 1))
    assert states.flatten().tolist() == [1, 1.5, 1.75]


def small_jobs():
    series = diagres.data.mso(2000, oscillators=5)
    model = diagres.ESN(diagres.DiagonalReservoir(1, 200, seed=0), 1)
    model.fit(series[:1499], series[1:1500], washout=200)
    assert diagres.analysis.nrmse(model.generate(series[:1500], 100), series[1500:1600]) < 1e-3
    forecaster = diagres.Forecaster(12).fit(WAVE[:400, 0])
    assert diagres.analysis.nrmse(forecaster.predict(WAVE[:408, 0]), WAVE[408:, 0]) < 0.01
    forecaster.interval(history=WAVE[:408, 0])
    forecaster.backtest(WAVE[:, 0], 400)


def models(backend):
    """With every threshold lowered, these take the paths of the largest jobs."""
    backends.SMALL_JOB = gram.MIN_KERNEL_WORK = mixing.MIN_KERNEL_NUMBERS = 100
    options = {"seed": 0, "backend": backend}
    diagonal = diagres.DiagonalReservoir(1, 60, **options)
    cascade = diagres.CascadeReservoir(1, 60, **options)
    for reservoir, features in [(diagonal, None), (diagonal, "mixed"), (cascade, None)]:
        model = diagres.ESN(reservoir, 1, features).fit(WAVE[:399], WAVE[1:400], washout=100)
        assert diagres.analysis.nrmse(model.generate(WAVE[:400], 10), WAVE[400:410]) < 0.1
        _, state = model(WAVE[:399])
        assert (model.step(WAVE[399], state)[0] - WAVE[400]).abs() < 0.01
        reservoir.step(WAVE[0])
    cases = [WAVE[:50], -WAVE[:50]]
    classifier = diagres.SequenceClassifier(diagonal, 2, alpha=1e-3).fit(cases, [0, 1])
    assert classifier.predict(cases).tolist() == [0, 1]
    for kind in (diagres.GatedRNN, diagres.ReservoirRNN):
        layer = kind(1, 8, **options)
        layer(WAVE[:20])[0].sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    diagres.ReservoirLayer(1, 8, **options)(WAVE[None, :20]).sum().backward()


def everything():
    from diagres.estimators import ESNRegressor, ReservoirClassifier

    models("auto")
    forecaster = diagres.Forecaster(5).fit(WAVE[:100, 0])
    assert diagres.analysis.nrmse(forecaster.predict(), WAVE[100:105, 0]) < 0.1
    x = WAVE.numpy()
    assert ESNRegressor(random_state=0).fit(x[:-1], x[1:, 0]).score(x[:-1], x[1:, 0]) > 0.9
    waves = torch.stack([torch.sin((0.2, 0.9)[i % 2] * torch.arange(50) + i) for i in range(8)])
    labels = [0, 1] * 4
    assert ReservoirClassifier(8, random_state=0).fit(waves, labels).score(waves, labels) == 1
    curve = diagres.analysis.memory_curve(diagres.DiagonalReservoir(1, 6, seed=0), 300)
    assert abs(curve.sum() - 6) < 1e-3


def warns_once_and_refuses_by_name(calls):
    with warnings.catch_warnings(record=True, action="always") as warned:
        calls()
        a_scan()
    (warning,) = warned
    print(warning.message)
    with pytest.raises(ImportError, match="backend='cpu' is not available") as raised:
        diagres.scan(torch.ones(1), torch.ones(3, 1), backend="cpu")
    print(raised.value)
