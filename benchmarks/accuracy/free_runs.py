"""How long `ESNRegressor`'s free runs last with its defaults, beside a searched ReservoirPy.

python -m benchmarks.accuracy.free_runs [design blind time]
"""

import functools
import itertools
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy import ndarray
from reservoirpy.nodes import Reservoir, Ridge
from scipy.integrate import solve_ivp

from benchmarks.timing import compare, hardware
from diagres import data
from diagres.estimators import ESNRegressor

SEED = 1  # of the orbits and the models; the design was done mostly with seed 0
UNITS = 1000  # which is the estimator's default at this length
FITTED = 5000
WASHOUT = 200
STARTS = range(FITTED, FITTED + 2000, 250)
RUN = 2000
STEPS = STARTS[-1] + RUN + 1
VALID_ERROR = 0.4  # a free run counts until its RMS error reaches this many deviations
BLOWN_UP = 2  # times the data's greatest distance from its mean

# ReservoirPy's search fits on the first steps, and scores by free runs from the rest.
SEARCH_FITTED = 3750
SEARCH_STARTS = range(SEARCH_FITTED, SEARCH_FITTED + 300, 50)
RADII = (0.01, 0.3, 0.9)
INPUT_SCALINGS = (0.1, 0.5)  # over the root of the number of inputs
RIDGES = (1e-10, 1e-7, 1e-4, 1e-2)


def flow(velocity: Callable[..., Sequence[float]], start: Sequence[float], dt: float) -> ndarray:
    times = dt * np.arange(500, 500 + STEPS)
    options = {"rtol": 1e-10, "atol": 1e-10}
    return solve_ivp(
        lambda _, p: velocity(*p), (0, times[-1]), start, "DOP853", times, **options
    ).y.T


def chen(x: float, y: float, z: float) -> list[float]:
    return [35 * (y - x), -7 * x - x * z + 28 * y, x * y - 3 * z]


def halvorsen(*p: float) -> list[float]:
    return [-1.4 * p[i] - 4 * p[i - 2] - 4 * p[i - 1] - p[i - 2] ** 2 for i in range(3)]


def rossler_ring(*p: float) -> list[float]:
    x, y, z = np.reshape(p, (3, -1))
    pull = 0.02 * (np.roll(x, 1) - 2 * x + np.roll(x, -1))
    return [*(pull - y - z), *(x + 0.2 * y), *(0.2 + z * (x - 5.7))]


def ikeda() -> ndarray:
    orbit = [0.1j]
    for _ in range(500 + STEPS):
        z = orbit[-1]
        orbit.append(1 + 0.9 * z * np.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2))))
    return np.array(orbit[-STEPS:]).view(float).reshape(-1, 2)


DESIGN = {
    "Thomas": lambda: data.thomas(STEPS, seed=SEED),
    "Kuramoto-Sivashinsky": lambda: data.kuramoto_sivashinsky(STEPS, seed=SEED),
    "Lorenz-96": lambda: data.lorenz96(STEPS, seed=SEED),
    "Hénon": lambda: data.henon(STEPS, seed=SEED),
    "Lorenz-63": lambda: data.lorenz(STEPS, seed=SEED),
    "Rössler, x alone": lambda: data.rossler(STEPS, seed=SEED)[:, :1],
    "Lorenz-96, 20 variables": lambda: data.lorenz96(STEPS, 20, seed=SEED),
}
BLIND: dict[str, Callable[[], object]] = {  # none of these had a part in the design
    "Chen": lambda: flow(chen, [-3, 2, 20], 0.02),
    "Halvorsen": lambda: flow(halvorsen, [-5, 0, 0], 0.05),
    "Ikeda": ikeda,
    "Chen, y alone": lambda: flow(chen, [-3, 2, 20], 0.02)[:, 1:2],
    "Mackey-Glass, delay 30": lambda: data.mackey_glass(3 * STEPS, 30, SEED)[::3],
    "Ring of 5 Rössler systems": lambda: flow(rossler_ring, [i / 15 for i in range(15)], 0.2),
}


def standardised(orbit: ndarray) -> ndarray:
    return (orbit - orbit[:FITTED].mean(0)) / orbit[:FITTED].std(0)


def valid_steps(run: Iterator[ndarray] | ndarray, truth: ndarray) -> int:
    for step, (output, target) in enumerate(zip(run, truth, strict=False)):
        if not np.mean((output - target) ** 2) < VALID_ERROR**2:
            return step
    return len(truth)


def ours(orbit: ndarray) -> ndarray:
    model = ESNRegressor(UNITS, random_state=SEED).fit(orbit[:FITTED], orbit[1 : FITTED + 1])
    return model.generate([orbit[: start + 1] for start in STARTS], RUN)


class Peer:
    """A tanh ESN with a bias, whose readout sees the input too."""

    def __init__(self, orbit: ndarray, radius: float, scaling: float) -> None:
        rng = np.random.default_rng(SEED)
        width = orbit.shape[1]
        self.reservoir = Reservoir(
            UNITS,
            sr=radius,
            Win=rng.normal(0, scaling / math.sqrt(width), (UNITS, width)),
            bias=rng.uniform(-1, 1, UNITS),
            rc_connectivity=0.02,
            seed=SEED,
        )
        self.orbit = orbit
        self.states = self.reservoir.run(orbit[: STARTS[-1]])

    def readout(self, ridge: float, stop: int) -> Ridge:
        columns = np.hstack([self.states[:stop], self.orbit[:stop]])
        return Ridge(ridge).fit(columns, self.orbit[1 : stop + 1], warmup=WASHOUT)

    def run(self, readout: Ridge, start: int) -> Iterator[ndarray]:
        self.reservoir.state = {"out": self.states[start - 1]}
        value = self.orbit[start]
        while True:
            value = readout.step(np.concatenate([self.reservoir.step(value), value]))
            yield value

    def score(self, ridge: float) -> float:
        try:
            readout = self.readout(ridge, SEARCH_FITTED)
        except np.linalg.LinAlgError:  # its normal equations cannot resolve so small a ridge
            return -1
        truths = (self.orbit[start + 1 : FITTED + 1] for start in SEARCH_STARTS)
        runs = (self.run(readout, start) for start in SEARCH_STARTS)
        return float(np.mean(list(map(valid_steps, runs, truths))))


def theirs(orbit: ndarray) -> ndarray:
    peers = [Peer(orbit, *pair) for pair in itertools.product(RADII, INPUT_SCALINGS)]
    peer, ridge = max(itertools.product(peers, RIDGES), key=lambda pair: pair[0].score(pair[1]))
    readout = peer.readout(ridge, FITTED)
    return np.array([list(itertools.islice(peer.run(readout, start), RUN)) for start in STARTS])


def summary(runs: ndarray, orbit: ndarray) -> str:
    truths = (orbit[start + 1 : start + 1 + RUN] for start in STARTS)
    median = np.median(list(map(valid_steps, runs, truths)))
    blown_up = np.sum(~(np.abs(runs) < BLOWN_UP * np.abs(orbit).max(0)).all((1, 2)))
    return f"{median:.0f}" + (f" ({blown_up} blow up)" if blown_up else "")


def table(systems: Mapping[str, Callable[[], object]]) -> None:
    print("| Valid steps | `ESNRegressor` | ReservoirPy, searched |\n|---|--:|--:|")
    for name, make in systems.items():
        orbit = standardised(np.asarray(make()))
        cells = [summary(run(orbit), orbit) for run in (ours, theirs)]
        print(f"| {name} | {cells[0]} | {cells[1]} |", flush=True)


def design() -> None:
    table(DESIGN)


def blind() -> None:
    table(BLIND)


def time() -> None:
    """Beside a fit with no trials at all: one reservoir, with alpha chosen on four stretches."""
    searched = ESNRegressor(random_state=SEED)
    plain = ESNRegressor(
        spectral_radius=0.9, alpha=np.logspace(-24, 8, 65).tolist(), random_state=SEED
    )
    print("| Seconds to fit | Defaults | No trials | Ratio |\n|---|--:|--:|--:|")
    for name, make in DESIGN.items():
        orbit = np.asarray(make())
        pair = orbit[:FITTED], orbit[1 : FITTED + 1]
        works = {"searched": functools.partial(searched.fit, *pair)}
        works["plain"] = functools.partial(plain.fit, *pair)
        slow, quick = compare(works, rounds=1).values()
        print(f"| {name} | {slow:.1f} | {quick:.1f} | {slow / quick:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # runs that blow up are counted
    print(hardware(), "\n")
    for section in (design, blind, time):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
