"""`ESN.fit_online` beside ReservoirPy's RLS: ``python -m benchmarks.cpu.online``.

Both run the same linear reservoir, and recall the input of two steps before.
"""

import functools
import warnings
from typing import Any

import numpy as np
import torch

import diagres
from benchmarks.cpu import peers
from benchmarks.timing import Work, compare, hardware, report

ALPHA = 1e-2
# Units, the steps of one call, and how many times as fast that call should be.
SIZES = [(100, 5000, 3), (1000, 1500, 10)]
SINGLE_STEPS = 300


def _our_steps(model: diagres.ESN, x: np.ndarray, y: np.ndarray, forgetting: float) -> None:
    state = torch.zeros(model.state_size, dtype=torch.float64)
    for t in range(SINGLE_STEPS):
        _, state = model.fit_online(x[t : t + 1], y[t : t + 1], forgetting=forgetting, state=state)


def _their_steps(peer: Any, x: np.ndarray, y: np.ndarray) -> None:
    for t in range(SINGLE_STEPS):
        peer.partial_fit(x[t : t + 1], y[t : t + 1])


def _rows(units: int, steps: int, target: float, forgetting: float) -> None:
    from reservoirpy.nodes import RLS

    x = np.random.default_rng(0).standard_normal((steps, 1))
    y = np.roll(x, 2, 0)
    reservoir = diagres.DiagonalReservoir(1, units, seed=0, dtype=torch.float64)
    node, _ = peers.reservoirpy_nodes(reservoir, jax=False)["ReservoirPy, our matrix"]
    model = diagres.ESN(reservoir, 1, alpha=ALPHA)
    peer = node >> RLS(ALPHA, forgetting=forgetting)
    truth = torch.from_numpy(y[-100:])
    peers.check("fit_online", model.fit_online(x, y, forgetting=forgetting)[0][-100:], truth, 0.02)
    peers.check("RLS", peer.partial_fit(x, y)[-100:], truth, 0.02)

    label = f"N = {units}, forgetting {forgetting}"
    ours: Work = functools.partial(model.fit_online, x, y, forgetting=forgetting, progress=False)
    times = compare({"ours": ours, "peer": functools.partial(peer.partial_fit, x, y)}, rounds=3)
    report(f"One call, {label}", times["ours"] / steps, "RLS", times["peer"] / steps, target)
    ours = functools.partial(_our_steps, model, x, y, forgetting)
    times = compare({"ours": ours, "peer": functools.partial(_their_steps, peer, x, y)}, rounds=5)
    each = [time / SINGLE_STEPS for time in times.values()]
    report(f"A call for each step, {label}", each[0], "RLS", each[1], 1)


if __name__ == "__main__":
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", RuntimeWarning)  # the peer winds up as the repeats go on
    print(hardware(), "\n\n| Work | ms a step | Beside | ms | Ratio | Target |")
    print("|---|--:|---|--:|---|---|")
    for size in SIZES:
        _rows(*size, forgetting=0.999)
