"""`ESNRegressor` on slow systems, beside a searched leaky ReservoirPy ESN of the same size.

python -m benchmarks.accuracy.slow_systems
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from reservoirpy.nodes import Reservoir, Ridge
from scipy import signal

from diagres.analysis import nrmse
from diagres.estimators import ESNRegressor

SEED = 1  # of the inputs and the models; the design was done with seed 0
UNITS = 400
STEPS = 10_000
FITTED = 8000
# ReservoirPy's search fits on the first steps, and scores on the rest of the fitted ones.
SEARCH_FITTED = 6500
WASHOUT = 500
RADII = (0.5, 0.95)
LEAKS = (0.02, 0.1, 0.3, 0.7)
INPUT_SCALINGS = (0.03, 0.15, 0.6)
RIDGES = (1e-8, 1e-6, 1e-4, 1e-2)


def lag(values: ndarray, steps: int) -> ndarray:
    return signal.lfilter([1 / steps], [1, 1 / steps - 1], values)


def low_pass(values: ndarray, design: tuple[ndarray, ndarray]) -> ndarray:
    filtered = signal.lfilter(*design, values)
    return filtered / filtered.std()


def systems() -> Iterator[tuple[str, ndarray, ndarray]]:
    """Each one's name, input and output. The last three had no part in the design."""
    rng = np.random.default_rng(SEED)
    held = rng.normal(size=STEPS // 25).repeat(25)
    white = rng.normal(size=STEPS)
    smooth = low_pass(white, signal.butter(4, 0.1))
    yield "Lag of 100 steps", held, lag(held, 100)
    yield "Lag of 500 steps", held, lag(held, 500)
    yield "Lag, tanh, lag", held, lag(np.tanh(2 * lag(held, 10)), 50)
    inner = low_pass(white, signal.cheby1(3, 0.5, 0.17))
    diode = np.minimum(inner, 0.3 * inner + 0.3)
    yield "Chebyshev, diode, Chebyshev", white, low_pass(diode, signal.cheby2(3, 40, 0.2))
    inner = np.tanh(1.5 * low_pass(white, signal.butter(2, 0.05)))
    yield "Butterworth, tanh, Butterworth", white, low_pass(inner, signal.butter(2, 0.03))

    yield "Lag, square, lag (blind)", smooth, lag(lag(smooth, 8) ** 2, 30)
    inner = low_pass(held, signal.bessel(3, 0.08)).clip(-0.7, 0.7)
    yield "Bessel, clip, resonance (blind)", held, low_pass(inner, signal.cheby1(2, 6, 0.02))
    yield "Tanh, lag of 200 steps (blind)", smooth, lag(np.tanh(2 * smooth), 200)


def ours(x: ndarray, y: ndarray) -> float:
    model = ESNRegressor(UNITS, random_state=SEED).fit(x[:FITTED], y[:FITTED])
    return nrmse(model.predict(x[FITTED:], prefix=x[:FITTED]), y[FITTED:])


def theirs(x: ndarray, y: ndarray) -> float:
    def states(radius: float, leak: float, scaling: float) -> ndarray:
        bias = np.random.default_rng(SEED).uniform(-0.5, 0.5, UNITS)
        options = {"input_scaling": scaling, "input_connectivity": 1.0, "seed": SEED}
        return Reservoir(UNITS, sr=radius, lr=leak, bias=bias, **options).run(x)

    def error(columns: ndarray, ridge: float, split: int, stop: int) -> float:
        readout = Ridge(ridge).fit(columns[:split], y[:split], warmup=WASHOUT)
        return nrmse(readout.run(columns[split:stop]), y[split:stop])

    errors = {}
    for settings in itertools.product(RADII, LEAKS, INPUT_SCALINGS):
        columns = states(*settings)
        for ridge in RIDGES:
            errors[settings, ridge] = error(columns, ridge, SEARCH_FITTED, FITTED)
    settings, ridge = min(errors, key=errors.__getitem__)
    return error(states(*settings), ridge, FITTED, STEPS)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="reservoirpy")  # of its ill-conditioned matrices
    print("| Test NRMSE | `ESNRegressor` | ReservoirPy, searched |\n|---|--:|--:|")
    for name, inputs, outputs in systems():
        pair = inputs[:, None], outputs[:, None]
        print(f"| {name} | {ours(*pair):.2g} | {theirs(*pair):.2g} |", flush=True)
