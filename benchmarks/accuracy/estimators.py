"""The scikit-learn estimators with their defaults, over three seeds, beside sktime's MiniRocket.

python -m benchmarks.accuracy.estimators [classify time series]
"""

import functools
import sys
import warnings

import numpy as np
import torch
from reservoirpy.datasets import santafe_laser
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sktime.datasets import load_UCR_UEA_dataset
from sktime.transformations.panel import rocket

import diagres
from benchmarks.timing import compare, hardware
from diagres.estimators import ESNRegressor, ReservoirClassifier

SETS = ["ItalyPowerDemand", "GunPoint", "ArrowHead", "OSULeaf", "ACSF1", "BasicMotions"]
SETS += ["JapaneseVowels"]  # all of them ship with sktime
SEEDS = range(3)
LORENZ_STEP = 0.02
LORENZ_EXPONENT = 0.9056  # its largest Lyapunov exponent
LYAPUNOV_STEPS = 1 / (LORENZ_EXPONENT * LORENZ_STEP)
VALID_ERROR = 0.4  # a free run counts until its RMS error reaches this many deviations

Cases = list[np.ndarray]  # each (channels, time)


@functools.cache
def load(name: str, split: str) -> tuple[Cases, np.ndarray]:
    frame, labels = load_UCR_UEA_dataset(name, split)
    return [np.stack(list(row)) for row in frame.itertuples(index=False)], labels


def ours(name: str, seed: int) -> float:
    model = ReservoirClassifier(channels_first=True, random_state=seed)
    return model.fit(*load(name, "train")).score(*load(name, "test"))


def minirocket(name: str, seed: int) -> float:
    """As its authors use it. Ragged cases are padded with zeros."""
    x, y = load(name, "train")
    test_x, test_y = load(name, "test")
    longest = max(case.shape[1] for case in x + test_x)

    def padded(cases: Cases) -> np.ndarray:
        return np.stack([np.pad(case, ((0, 0), (0, longest - case.shape[1]))) for case in cases])

    build = rocket.MiniRocket if len(x[0]) == 1 else rocket.MiniRocketMultivariate
    transform = build(n_jobs=torch.get_num_threads(), random_state=seed).fit(padded(x))
    ridge = make_pipeline(
        StandardScaler(with_mean=False), RidgeClassifierCV(np.logspace(-3, 3, 10))
    )
    ridge.fit(transform.transform(padded(x)).to_numpy(), y)
    return ridge.score(transform.transform(padded(test_x)).to_numpy(), test_y)


def classify() -> None:
    print("| Accuracy, % | diagres | MiniRocket |\n|---|--:|--:|")
    rows = []
    for name in SETS:
        our_accuracy = 100 * np.mean([ours(name, seed) for seed in SEEDS])
        their_accuracy = 100 * np.mean([minirocket(name, seed) for seed in SEEDS])
        rows.append([our_accuracy, their_accuracy])
        print(f"| {name} | {our_accuracy:.1f} | {their_accuracy:.1f} |", flush=True)
    print("| Mean | {:.1f} | {:.1f} |".format(*np.mean(rows, 0)))


def time() -> None:
    for name in ("OSULeaf", "ACSF1"):
        works = {run.__name__: functools.partial(run, name, 0) for run in (ours, minirocket)}
        times = compare(works, rounds=3)
        print(f"| {name}, seconds | {times['ours']:.2f} | {times['minirocket']:.2f} |")


def laser_error(seed: int) -> float:
    """The NRMSE of the next step, fitted up to step 6000 and tested from 8000 to 10,000."""
    laser = santafe_laser().astype(float)[:10_001]
    model = ESNRegressor(random_state=seed).fit(laser[:6000], laser[1:6001])
    predictions = model.predict(laser[8000:-1], prefix=laser[:8000])
    return diagres.analysis.nrmse(predictions, laser[8001:])


def lorenz_horizon(seed: int) -> float:
    """For how many Lyapunov times a free run follows the true orbit."""
    orbit = diagres.data.lorenz(7000, dt=LORENZ_STEP, seed=seed).numpy()
    past, future = np.split(orbit, [5000])
    model = ESNRegressor(random_state=seed).fit(past[:-1], past[1:])
    misses = (model.generate(past, len(future)) - future) / orbit.std(0)
    is_valid = np.sqrt(np.square(misses).mean(1)) < VALID_ERROR
    steps_before_first_miss = np.cumprod(is_valid).sum()
    return steps_before_first_miss / LYAPUNOV_STEPS


def series() -> None:
    errors = [laser_error(seed) for seed in SEEDS]
    horizons = [lorenz_horizon(seed) for seed in SEEDS]
    print(f"Laser, next step: NRMSE {np.mean(errors):.4f}", np.round(errors, 4))
    print("Lorenz-63 in closed loop: Lyapunov times", np.round(horizons, 1))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sktime")
    print(hardware(), "\n")
    for section in (classify, time, series):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
