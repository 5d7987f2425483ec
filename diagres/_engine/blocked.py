"""Fit one series, with each output's alpha chosen on stretches of it that are held out in turn."""

from dataclasses import replace

from torch import Tensor

from diagres._engine import fit, identity
from diagres._engine.network import Network
from diagres._engine.training import training_data
from diagres._precision import exact
from diagres._types import Array
from diagres.readouts import selection
from diagres.readouts.notes import coarsest_rounding
from diagres.readouts.problem import Outcome
from diagres.readouts.solvers import Solution
from diagres.readouts.statistics import EPS, Factor, Statistics

FOLDS = 4


def fit_by_stretches(
    network: Network, inputs: Array, targets: Array, washout: int
) -> tuple[Tensor, Tensor]:
    """Fit a standardising network; return each output's alpha and held-out mean squared error.

    Neighbouring steps are so alike that leaving out one at a time favours too small an alpha.
    """
    wiring, readout = network.wiring, network.readout
    assert network.standardizer is not None
    with exact(wiring.reservoir.device):
        data = training_data(wiring, inputs, targets, washout=washout)
        scaling, state, start = data.own_scaling(wiring), data.initial, 0
        folds: list[Statistics] = []
        for stop in sorted({washout + data.count * (i + 1) // FOLDS for i in range(FOLDS)}):
            x, y = (part.part(slice(start, stop)) for part in (data.inputs, data.targets))
            piece = replace(
                data, inputs=x, targets=y, initial=state, washout=0 if start else washout
            )
            fold, state = fit.summarise(wiring, piece.scaled(scaling), readout.in_features, Factor)
            folds, start = folds + ([fold] if fold else []), stop
        policy = readout._policy(EPS)
        whole, chosen = selection.across_folds(folds, readout.in_features, policy.candidates)
        rounding, alphas = coarsest_rounding(whole, chosen.weight), chosen.alphas
        solution = Solution(
            chosen.weight, chosen.bias, float(alphas.min()), alphas, None, "qr", rounding
        )
        notes = replace(data.notes(), source=identity.source_digest(network.identity(scaling)))
        readout._adopt(Outcome(None, EPS, solution), notes)
        network.standardizer.adopt(scaling)
    return alphas, chosen.errors
