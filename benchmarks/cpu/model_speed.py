"""Rows of `speed.py` for whole models: fits, predictions and free runs."""

import functools
import warnings
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg.blas
import scipy.signal
import torch

import diagres
from benchmarks.cpu import peers
from benchmarks.timing import Work, compare, report, seconds
from diagres._engine import halving

STEPS = 100_000
UNITS = 1000
WASHOUT = 400
FREE_STEPS = 10_000
FREE_RUN_UNITS = 500
PEER_ALPHA = 1e-2
SMOOTH_STEPS = 30_000
ONE_STEP_ERROR = 0.01  # on Mackey-Glass, where repeating the last value errs by 0.05
LEARNT_NRMSE = 0.8  # a model that has learnt the nonlinear task is below it; a linear one scores 1

INPUTS = np.random.default_rng(0).standard_normal((STEPS, 1))
DELAYED = np.roll(INPUTS, 5, 0)
NONLINEAR = np.tanh(np.roll(INPUTS, 1, 0) * np.roll(INPUTS, 2, 0))
NOISY = NONLINEAR + 0.1 * np.random.default_rng(1).standard_normal((STEPS, 1))


def build(kind: str, units: int, dtype: torch.dtype = torch.float32, **options: Any) -> diagres.ESN:
    if kind == "cascade":
        return diagres.ESN(diagres.CascadeReservoir(1, units, seed=0, dtype=dtype), 1, **options)
    reservoir = diagres.DiagonalReservoir(1, units, seed=0, dtype=dtype)
    return diagres.ESN(reservoir, 1, None if kind == "linear" else kind, **options)


def _peer_seconds(name: str, work: Work) -> float:
    """One run, as ReservoirPy is slow. On JAX the first run compiles, so it gets a second."""
    runs = 2 if "JAX" in name else 1
    return min(seconds(work) for _ in range(runs))


def _peer_fits(series: np.ndarray, truth: torch.Tensor) -> dict[str, float]:
    import jax

    times = {}
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        nodes = peers.reservoirpy_nodes(build("linear", UNITS, torch.float64).reservoir)
        for name, (node, ridge) in nodes.items():
            peer = node >> ridge(PEER_ALPHA)
            fit = functools.partial(peer.fit, series[:-1], series[1:], warmup=WASHOUT)
            times[name] = _peer_seconds(name, fit)
            peers.check(f"{name}'s fit", peer.run(series[:2000])[WASHOUT:], truth, ONE_STEP_ERROR)
    return times


def linear_fit() -> None:
    """Predict the next value of the Mackey-Glass series."""
    series = diagres.data.mackey_glass(STEPS + 1).numpy()
    truth = torch.from_numpy(series[WASHOUT + 1 : 2001])
    theirs = _peer_fits(series, truth)
    for alpha in (1e-2, 1e-9, "auto"):
        model = build("linear", UNITS, torch.float64, alpha=alpha)
        ours = compare({"": functools.partial(model.fit, series[:-1], series[1:], WASHOUT)})[""]
        _check_against_qr(series, alpha)
        peers.check("our fit", model.predict(series[:2000])[WASHOUT:], truth, ONE_STEP_ERROR)
        for name, time in theirs.items():
            if alpha == "auto" or name == "ReservoirPy":
                target = 100 if name == "ReservoirPy" else None
                report(f"Linear fit, Mackey-Glass, alpha {alpha}", ours, name, time, target)


def _check_against_qr(series: np.ndarray, alpha: float | str) -> None:
    """On a tenth of the data, the predictions must be those of QR on the states.

    At the alpha that "auto" takes, QR's own predictions move by 1e-6 when the states are rounded
    in another way. So where that happens, it sets the tolerance.
    """
    x = torch.from_numpy(series[:10_000])
    y = torch.from_numpy(series[1:10_001])
    model = build("linear", UNITS, torch.float64, alpha=alpha).fit(x, y, WASHOUT)
    states = model.reservoir(x)[0][WASHOUT:]
    twin = diagres.DiagonalReservoir(1, UNITS, seed=0, dtype=torch.float64, backend="torch")
    rounded_otherwise = twin(x)[0][WASHOUT:]
    readout = diagres.Ridge(UNITS, 1, model.readout.selected_alpha or 0.0, "qr")
    exact, other = (readout.fit(rows, y[WASHOUT:])(states) for rows in (states, rounded_otherwise))
    rounding = float((exact - other).abs().max() / exact.abs().max())
    peers.check("the fit without states", model.readout(states), exact, max(1e-7, 3 * rounding))


def smooth_fits() -> None:
    """A linear fit on each smooth signal, beside one on white noise; then harder cases."""
    lorenz = diagres.data.lorenz(SMOOTH_STEPS).numpy()
    mackey_glass = diagres.data.mackey_glass(SMOOTH_STEPS).numpy()
    low_pass = scipy.signal.butter(6, 0.05, output="sos")
    signals = {
        "white noise": INPUTS[:SMOOTH_STEPS],
        "Mackey-Glass": mackey_glass,
        "Lorenz": lorenz[:, :1],
        "five sines": diagres.data.mso(SMOOTH_STEPS).numpy(),
        "low-passed noise": scipy.signal.sosfilt(low_pass, INPUTS[:SMOOTH_STEPS], axis=0),
    }
    times = compare({name: _next_step_fit(series) for name, series in signals.items()})
    for name in list(signals)[1:]:
        report(f"Linear fit, {name}", times[name], "white noise", times["white noise"], 2, True)

    for name, series, radius in [
        ("three inputs", lorenz, 0.9),
        ("radius 0.995", mackey_glass, 0.995),
    ]:
        fit = _next_step_fit(series, radius)
        times = compare({"ours": fit, "states": _by_the_states(fit)}, rounds=3)
        report(f"Linear fit, {name}", times["ours"], "QR on the states", times["states"], 3)


def _next_step_fit(series: np.ndarray, radius: float = 0.9) -> Work:
    width = series.shape[1]
    reservoir = diagres.DiagonalReservoir(
        width, UNITS, spectral_radius=radius, seed=0, dtype=torch.float64
    )
    model = diagres.ESN(reservoir, width)
    return functools.partial(model.fit, series[:-1], series[1:], WASHOUT, progress=False)


def _by_the_states(fit: Work) -> Work:
    def work() -> None:
        with mock.patch.object(halving, "plan", return_value=None):
            fit()

    return work


def nonlinear_fit() -> None:
    rows = np.asfortranarray(np.random.default_rng(0).standard_normal((STEPS, UNITS)))
    for kind in ("mixed", "cascade"):
        for dtype in (torch.float32, torch.float64):
            model = build(kind, UNITS, dtype)
            works = {
                "ours": functools.partial(model.fit, INPUTS, NOISY, WASHOUT, progress=False),
                "dsyrk": functools.partial(scipy.linalg.blas.dsyrk, 1.0, rows, trans=1),
            }
            times = compare(works)
            error = diagres.analysis.nrmse(
                model.predict(INPUTS[:5000])[WASHOUT:], NONLINEAR[WASHOUT:5000]
            )
            if not error < LEARNT_NRMSE:
                raise AssertionError(f"the {kind} model has not learnt: NRMSE {error:.2f}")
            name = f"Fit, {kind}, {str(dtype).removeprefix('torch.')}, alpha auto"
            report(name, times["ours"], "one `dsyrk`", times["dsyrk"], 1.5, at_most=True)


def _peer_predict(peer: Any) -> np.ndarray:
    return np.asarray(peer.run(INPUTS))  # which waits for JAX to finish


def predict() -> None:
    theirs = {}
    nodes = peers.reservoirpy_nodes(build("linear", UNITS).reservoir, "tanh")
    for name, (node, ridge) in nodes.items():
        peer = (node >> ridge(PEER_ALPHA)).fit(INPUTS[:5000], DELAYED[:5000], warmup=WASHOUT)
        theirs[name] = _peer_seconds(name, functools.partial(_peer_predict, peer))
    for kind in ("cascade", "mixed"):
        model = build(kind, UNITS, alpha=1.0).fit(INPUTS[:5000], NOISY[:5000], WASHOUT)
        expected = model(torch.from_numpy(INPUTS[:5000]).float().requires_grad_())[0].detach()
        peers.check("predict", model.predict(INPUTS)[:5000], expected, 1e-3)
        ours = compare({"": functools.partial(model.predict, INPUTS)})[""]
        for name, time in theirs.items():
            report(f"`predict`, {kind}", ours, name, time, 30 if name == "ReservoirPy" else None)


def generate() -> None:
    series = diagres.data.mso(3050, oscillators=3).numpy() / 4
    past = series[:3000]
    future = torch.from_numpy(series[3000:3020])
    nodes = peers.reservoirpy_nodes(build("linear", FREE_RUN_UNITS).reservoir, jax=False)
    fitted = {
        name: (node >> ridge(1e-3)).fit(past[:-1], past[1:], warmup=WASHOUT)
        for name, (node, ridge) in nodes.items()
    }

    def free_run(peer: Any, count: int) -> np.ndarray:
        outputs = [peer.run(past[-WASHOUT:])[-1]]
        for _ in range(count - 1):
            outputs.append(peer.step(outputs[-1]))
        return np.array(outputs)

    for name, peer in fitted.items():
        peers.check(f"{name}'s free run", free_run(peer, len(future)), future, 1e-2)
    works = {name: functools.partial(free_run, peer, FREE_STEPS) for name, peer in fitted.items()}
    for kind, target in [("linear", 100), ("cascade", 10), ("mixed", 2)]:
        model = build(kind, FREE_RUN_UNITS).fit(past[:-1], past[1:], WASHOUT)
        peers.check("generate", model.generate(past, len(future)), future, 1e-2)
        ours = functools.partial(model.generate, past[-WASHOUT:], FREE_STEPS)
        times = compare(works | {"ours": ours}, rounds=3)
        label = f"`generate`, {kind}, {FREE_STEPS:,} steps"
        for name in works:
            goal = target if name == "ReservoirPy" else None
            report(label, times["ours"], name, times[name], goal)

    model = build("cascade", FREE_RUN_UNITS).fit(past[:-1], past[1:], WASHOUT)
    _, state = model.predict(past[:-1], return_state=True)
    input_t = torch.from_numpy(past[-1]).float()
    peers.check("step", model.step(input_t, state)[0], future[0], 1e-2)
    theirs = functools.partial(fitted["ReservoirPy"].step, past[-1])
    times = compare({"ours": lambda: model.step(input_t, state), "peer": theirs})
    report("`ESN.step`, cascade", times["ours"], "ReservoirPy", times["peer"], 1, at_most=True)
