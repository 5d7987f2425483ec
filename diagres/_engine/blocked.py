"""Fit one series, with each output's alpha chosen on stretches of it that are held out in turn."""

import itertools
from dataclasses import replace

from torch import Tensor

from diagres._engine import fit, identity
from diagres._engine.network import Network
from diagres._engine.scaling import Scaling
from diagres._engine.training import TrainingData, training_data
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
    wiring = network.wiring
    readout = network.readout
    assert network.standardizer is not None
    with exact(wiring.reservoir.device):
        data = training_data(wiring, inputs, targets, washout=washout)
        scaling = data.own_scaling(wiring)
        folds = _summarise_stretches(network, data, scaling)
        policy = readout._policy(EPS)
        whole, chosen = selection.across_folds(folds, readout.in_features, policy.candidates)
        alphas = chosen.alphas
        rounding = coarsest_rounding(whole, chosen.weight)
        solution = Solution(
            chosen.weight, chosen.bias, float(alphas.min()), alphas, None, "qr", rounding
        )
        notes = replace(data.notes(), source=identity.source_digest(network.identity(scaling)))
        readout._adopt(Outcome(None, EPS, solution), notes)
        network.standardizer.adopt(scaling)
    return alphas, chosen.errors


def _summarise_stretches(
    network: Network, data: TrainingData, scaling: Scaling
) -> list[Statistics]:
    """Cut the steps after the washout into equal stretches, and run through them in one go."""
    stops = sorted({data.washout + data.count * (i + 1) // FOLDS for i in range(FOLDS)})
    state = data.initial
    folds = []
    for start, stop in itertools.pairwise([0, *stops]):
        stretch = replace(
            data,
            inputs=data.inputs.part(slice(start, stop)),
            targets=data.targets.part(slice(start, stop)),
            initial=state,
            washout=0 if start else data.washout,
        )
        width = network.readout.in_features
        fold, state = fit.summarise(network.wiring, stretch.scaled(scaling), width, Factor)
        if fold is not None:
            folds.append(fold)
    return folds
