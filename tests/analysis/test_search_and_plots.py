import itertools

import pytest
from matplotlib.figure import Figure

from diagres import ESN, DenseReservoir, DiagonalReservoir, analysis, data
from tests.helpers import DOUBLE, assert_near, noise


@pytest.mark.parametrize("solver", ["qr", "cholesky"])
def test_grid_search_equals_fitting_every_model(solver):
    inputs = noise(300, 1)
    targets = inputs.roll(4) + noise(300, 1, seed=1)

    def build(radius, scaling=1.0):
        return DiagonalReservoir(
            1, 20, "uniform", radius, input_scaling=scaling, basis="random", seed=0, **DOUBLE
        )

    grid, results = ([0.3, 0.9], [0.1, 1.0], [1e-3, 0.3, 200.0]), []
    for radius, scaling, alpha in itertools.product(*grid):
        model = ESN(build(radius, scaling), 1, alpha=alpha).fit(inputs[:100], targets[:100], 20)
        errors = (model.predict(inputs) - targets)[100:].view(2, 100).square().mean(1).sqrt()
        results.append((radius, scaling, alpha, *errors.tolist()))
    found = analysis.grid_search(
        {radius: build(radius) for radius in grid[0]}, inputs, targets,
        splits=(20, 100, 200), input_scalings=grid[1], alphas=grid[2], solver=solver,
    )  # fmt: skip
    assert tuple(found) == pytest.approx(min(results, key=lambda result: result[3]))


def test_input_scalings_need_a_linear_reservoir():
    reservoirs = {"tanh": DenseReservoir(1, 5, activation="tanh", **DOUBLE)}
    with pytest.raises(ValueError, match="needs linear"):
        analysis.grid_search(
            reservoirs, noise(30), noise(30), splits=(0, 10, 20), alphas=[1], input_scalings=[2]
        )


def test_nrmse():
    assert analysis.nrmse([[2.0], [6.0]], [1.0, 5.0]) == 0.5
    with pytest.raises(ValueError, match="must have shape"):
        analysis.nrmse(noise(5, 2), noise(5))


def test_plots_draw_their_data():
    series = data.mso(300, 2)
    model = ESN(DenseReservoir(1, 11, seed=0, **DOUBLE), 1).fit(series[:-1], series[1:], 100)
    axes = Figure().subplots(4)
    assert analysis.plot_spectrum(model, axes[0]) is axes[0]
    markers, diagonal = axes[0].collections[0], model.diagonalize()
    assert len(markers.get_offsets()) == 11
    pairs, weight = diagonal.reservoir.pairs, diagonal.readout.weight[:, 0]
    sizes = markers.get_sizes()[:pairs] - 1
    expected = weight[: 2 * pairs].view(-1, 2).norm(dim=1)
    assert_near(sizes / sizes.max(), expected / expected.max(), 1e-9)
    curve = analysis.memory_curve(model.reservoir, 30)
    assert_near(analysis.plot_memory(curve, axes[1]).lines[0].get_ydata(), curve, 0)
    line = analysis.plot_forecast(series, series[:5], axes[2], forecast_start=300).lines[1]
    assert line.get_xdata().tolist() == list(range(300, 305))
    assert (
        analysis.plot_alpha_search(model, axes[3]).lines[1].get_xdata()[0]
        == model.readout.selected_alpha
    )
