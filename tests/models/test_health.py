"""A model that has not worked says so. Warnings are errors here, so silence is tested too."""

import pytest
import torch

import diagres
from diagres import ESN, DiagonalReservoir, DivergenceWarning, SaturationWarning
from diagres.analysis import nrmse
from tests.helpers import DOUBLE, assert_near, noise

SERIES = diagres.data.mackey_glass(3000)
SERIES = (SERIES - SERIES.mean()) / SERIES.std()
NONLINEAR = {
    "mixed": lambda: (DiagonalReservoir(1, 100, seed=0), 1, "mixed"),
    "cascade": lambda: (diagres.CascadeReservoir(1, 100, seed=0), 1),
    "dense": lambda: (diagres.DenseReservoir(1, 100, activation="tanh", bias=True, seed=0), 1),
    "deep": lambda: (diagres.DeepReservoir(1, 100, seed=0), 1),
}


@pytest.mark.parametrize(("mean", "deviation"), [(1e4, 1), (300, 5), (0, 1e3)])
@pytest.mark.parametrize("name", NONLINEAR)
def test_unscaled_data_warns_and_standardize_cures_it(name, mean, deviation):
    series = mean + deviation * SERIES[:1200]
    with pytest.warns(SaturationWarning, match="standardize=True"):
        ESN(*NONLINEAR[name]()).fit(series[:-1], series[1:], 200)
    model = ESN(*NONLINEAR[name](), standardize=True).fit(series[:-1], series[1:], 200)
    assert nrmse(model.predict(series[:-1])[200:], series[201:]) < 0.02


def test_the_classifier_warns_too():
    classifier = diagres.SequenceClassifier(DiagonalReservoir(1, 50, seed=0), 2)
    with pytest.warns(SaturationWarning):
        classifier.fit(500 + noise(4, 20, 1), [0, 1] * 2)


def test_overlapping_windows_warn_when_they_would_mislead_the_search():
    series, model = SERIES[:300] + 0.3 * noise(300, 1), ESN(DiagonalReservoir(1, 60, seed=0), 1)
    overlapping, disjoint = (series.unfold(0, 101, stride).mT for stride in (1, 50))
    for windows in (overlapping, torch.stack([series, series])):
        with pytest.warns(diagres.DataWarning, match="same steps"):
            model.fit(windows[:, :-1], windows[:, 1:], washout=50)
    model.fit(disjoint[:, :-1], disjoint[:, 1:], washout=50)  # only their washouts overlap
    model.fit(overlapping[:, :-1], overlapping[:, 1:], 50, validation=(series[:-1], series[1:]))


def test_a_diverging_free_run_warns():
    model = ESN(DiagonalReservoir(1, 100, seed=0), 1, "square").fit(
        SERIES[:1499], SERIES[1:1500], 200
    )
    assert model.generate(SERIES[:1500], 5).abs().max() < 3
    with pytest.warns(DivergenceWarning, match="from step"):
        model.generate(SERIES[:1500], 500)


def test_a_trend_or_a_quiet_prefix_is_no_divergence():
    line = torch.arange(1200, **DOUBLE) / 100
    model = ESN(DiagonalReservoir(1, 20, spectral_radius=0.5, seed=0, **DOUBLE), 1)
    model.fit(line[:199], line[1:200], 100)
    assert_near(model.generate(line[:200], 1000)[:, 0], line[200:], 1e-6)
    wave = torch.sin(0.005 * torch.arange(2000, **DOUBLE))
    assert model.fit(wave[:-1], wave[1:], 100).generate(wave[270:350], 600).min() < -0.9


def test_generate_warns_if_the_inputs_were_not_the_series():
    outside, model = noise(500, 1), ESN(DiagonalReservoir(1, 20, seed=0), 1, alpha=50.0)
    with pytest.warns(diagres.DataWarning, match="known="):
        model.fit(outside, outside.roll(2, 0)).generate(outside, 2)
    model.fit(SERIES[:500] + 0.1 * outside, SERIES[1:501]).generate(SERIES[:500], 2)


def test_feedback_that_fails_without_its_teacher_warns():
    reservoir = DiagonalReservoir(2, 200, leak_rate=0.3, spectral_radius=0.8, seed=0)
    model, held_out = (
        ESN(reservoir, 1, "mixed", feedback=True),
        (SERIES[2100:2600], SERIES[2120:2620]),
    )
    with pytest.warns(DivergenceWarning, match="true previous outputs"):
        model.fit(SERIES[:2000], SERIES[20:2020], 200, validation=held_out)
    with pytest.warns(DivergenceWarning, match="true previous outputs"):
        model.solve(held_out, 200)
    with pytest.warns(DivergenceWarning, match="far outside"):
        model.predict(held_out[0])


@pytest.mark.parametrize("inputs", [0, 1])
def test_feedback_that_works_is_silent(inputs):
    series = diagres.data.mso(1000, 2)
    x, y = series[:-1, :inputs], series[1:]
    reservoir = DiagonalReservoir(
        inputs + 1, 40, input_scaling=[1, 0.01][: inputs + 1], seed=0, **DOUBLE
    )
    model = ESN(reservoir, 1, alpha=1e-8, feedback=True)
    model.fit(x[:600], y[:600], 200, validation=(x[600:], y[600:]))
    assert_near(model.generate(series[:900], 50), series[900:950], 1e-4)


class Clamped(ESN):
    def forward(self, *arguments):
        outputs, state = super().forward(*arguments)
        return outputs.clamp(min=0), state


@pytest.mark.parametrize("standardize", [False, True])
def test_predict_and_fit_follow_subclasses_and_hooks(standardize):
    def build(cls=ESN):
        return cls(
            DiagonalReservoir(1, 20, seed=0, **DOUBLE), 1, alpha=0.1, standardize=standardize
        )

    x, y = SERIES[:300], SERIES[1:301]
    models = [build(Clamped), build(), build(), build()]
    models[1].readout.register_forward_hook(lambda _, __, out: out.clamp(min=0))
    models[2].register_forward_hook(lambda _, __, out: (out[0].clamp(min=0), out[1]))
    models[3].reservoir.register_forward_hook(lambda _, __, out: (3 * out[0], out[1]))
    for model in models:
        assert_near(model.fit(x, y).predict(x), model(x)[0], 1e-12)
    assert nrmse(models[3].predict(x)[50:], y[50:]) < 0.05
