"""Warm starts, known future inputs, and standardisation, each against plain steps."""

import pytest
import torch

import diagres
from diagres import ESN, DiagonalReservoir
from tests.helpers import DOUBLE, assert_near, noise


def driven(steps, seed=0):
    """A series that follows its own last value and an outside input."""
    outside, series = noise(steps, 1, seed=seed), torch.zeros(steps, 1, **DOUBLE)
    for t in range(1, steps):
        series[t] = 0.7 * series[t - 1] + outside[t - 1]
    return 50 + 10 * series, 3 + outside


def build(inputs, **options):
    return ESN(DiagonalReservoir(inputs, 20, spectral_radius=0.5, seed=0, **DOUBLE), 1, **options)


@pytest.mark.parametrize("options", [{}, {"features": "tanh", "standardize": True}])
def test_a_warm_start_equals_one_call(options):
    x = noise(2, 60, 2)
    model = build(2, alpha=1.0, **options).fit(x, x[..., :1])
    whole, final = model.predict(x, return_state=True)
    assert_near(final, model(x)[1], 1e-12)
    assert_near(model.predict(x[:, 25:], prefix=x[:, :25]), whole[:, 25:], 1e-12)
    first, state = model.predict(x[0, :25], return_state=True)
    assert_near(torch.cat([first, model.predict(x[0, 25:], state)]), whole[0], 1e-12)
    short, long = model.predict([x[0, 25:30], x[0, 25:]], prefix=x[0, :25])
    assert_near(torch.cat([short, long[5:]]), whole[0, 25:], 1e-12)
    with pytest.raises(ValueError, match="prefix must hold one sequence, or 1"):
        model.predict(x[0], prefix=x)


@pytest.mark.parametrize("standardize", [False, True])
def test_known_inputs_beside_the_series(standardize):
    series, outside = driven(400)
    model = build(2, readout_input=True, standardize=standardize).fit(
        torch.cat([series, outside], 1)[:299], series[1:300], 60
    )
    assert_near(model.generate(series[:300], 100, known=outside), series[300:], 1e-9)
    assert_near(model.generate(series[:300], 100, known=outside[:-1, 0]), series[300:], 1e-9)
    future = model.generate(
        [series[:200], series[50:330]], 20, known=[outside[:220], outside[50:350]]
    )
    assert_near(future, torch.stack([series[200:220], series[330:350]]), 1e-9)
    with pytest.raises(ValueError, match="known must cover the prefix"):
        model.generate(series[:300], 100, known=outside[300:])
    with pytest.raises(ValueError, match="known must be finite"):
        model.generate(series[:300], 100, known=outside / 0)
    with pytest.raises(ValueError, match="as known="):
        model.generate(series, 5)


@pytest.mark.parametrize("standardize", [False, True])
def test_known_inputs_with_feedback(standardize):
    series, outside = driven(400)
    outside, terms = outside.roll(1, 0), {"readout_input": True, "readout_previous": True}
    model = build(2, feedback=True, standardize=standardize, **terms).fit(
        outside[:300], series[:300], 60
    )
    assert_near(model.generate(series[:300], 100, known=outside), series[300:], 1e-9)


@pytest.mark.parametrize(
    "options", [{"features": "mixed"}, {"increment": True}, {"feedback": True}]
)
def test_standardize_equals_scaling_by_hand(options, tmp_path):
    series = 1e3 + 40 * diagres.data.mso(400, 2)
    x, y = series[:-1], series[1:]
    x_mean, x_scale = x.mean(), x.std(correction=0)
    y_mean, y_scale = (
        (x_mean, x_scale) if "increment" in options else (y.mean(), y.std(correction=0))
    )
    width = 1 + ("feedback" in options)
    by_hand = build(width, alpha=5.0, **options).fit(
        (x - x_mean) / x_scale, (y - y_mean) / y_scale, 50
    )
    diagres.save(build(width, alpha=5.0, standardize=True, **options).fit(x, y, 50), tmp_path / "m")
    model = diagres.load(tmp_path / "m")
    expected = by_hand.predict((x - x_mean) / x_scale) * y_scale + y_mean
    assert_near(model.predict(x), expected, 1e-10)
    assert_near(model(x)[0], expected, 1e-10)
    assert not model(x[None], lengths=[9])[0][0, 9:].any()

    output, state, steps = y[-1], model(x, teacher=y)[1], []
    for _ in range(10):
        output, state = model.step(output, state)
        steps.append(output)
    assert_near(model.generate(series, 10), torch.stack(steps), 1e-10)


def test_the_scaling_survives_failures_pieces_and_casts():
    x = torch.cat([1e6 + noise(200, 1), torch.full((200, 1), 0.1)], 1)
    y = x[:, :1].roll(1, 0).index_fill(0, torch.tensor(5), torch.nan)
    model = build(2, alpha=1e-3, standardize=True).fit(x[:100], y[:100], 20)
    before = model.predict(x)
    with pytest.raises(ValueError, match="at least one sample"):
        model.fit(2 * x, y * torch.nan)
    assert torch.equal(model.predict(x), before)
    model.partial_fit(x[100:], y[100:], washout=20)
    assert_near(model.standardizer.input_mean, x[:100].mean(0), 1e-14)
    assert model.standardizer.input_scale[1] == 1
    assert (model.float().predict(x) - y)[20:].abs().max() < 0.07  # float32's step at a million
