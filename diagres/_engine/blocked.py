"""Fit with each output's alpha chosen on stretches of the data that are held out in turn."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from diagres._engine import fit, identity
from diagres._engine.network import Network
from diagres._engine.scaling import Scaling
from diagres._engine.sequences import Sequences
from diagres._engine.training import TrainingData, training_data
from diagres._precision import exact
from diagres._types import Data
from diagres.readouts import selection
from diagres.readouts.notes import coarsest_rounding
from diagres.readouts.problem import Outcome
from diagres.readouts.solvers import Solution
from diagres.readouts.statistics import EPS, Factor, Statistics

FOLDS = 4

_CPU = torch.device("cpu")


def fit_by_stretches(
    network: Network, inputs: Data, targets: Data, washout: int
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
        cuts = stretch_cuts(data)
        folds = summarise_stretches(network, data, scaling, cuts)
        policy = readout._policy(EPS)
        whole, chosen = selection.across_folds(folds, readout.in_features, policy.candidates)
        alphas = chosen.alphas
        rounding = coarsest_rounding(whole, chosen.weight)
        solution = Solution(
            chosen.weight, chosen.bias, float(alphas.min()), alphas, None, "qr", rounding
        )
        adopt(network, data, scaling, Outcome(None, EPS, solution))
    return alphas, chosen.errors


def adopt(network: Network, data: TrainingData, scaling: Scaling, outcome: Outcome) -> None:
    notes = replace(data.notes(), source=identity.source_digest(network.identity(scaling)))
    network.readout._adopt(outcome, notes)
    if network.standardizer:
        network.standardizer.adopt(scaling)


def stretch_cuts(data: TrainingData) -> Tensor:
    """Where each sequence passes from one stretch to the next, (FOLDS + 1, sequences).

    The sequences are taken end to end, and the stretches share their fitted steps equally. So one
    series is cut in time, and of many sequences most are held out whole.
    """
    lengths = data.targets.lengths
    fitted = [_fitted_steps(data, index) for index in range(len(lengths))]
    total = sum(map(len, fitted))
    if total < 2:
        raise ValueError(
            f"two steps with a target must be left after the washout of {data.washout}, got {total}"
        )
    ranks = total * torch.arange(FOLDS + 1, device=_CPU) // FOLDS
    cuts = []
    for steps, length in zip(fitted, lengths, strict=True):
        cuts.append(torch.cat([steps, length[None]])[ranks.clamp(0, len(steps))])
        ranks = ranks - len(steps)
    return torch.stack(cuts, 1)


def summarise_stretches(
    network: Network, data: TrainingData, scaling: Scaling, cuts: Tensor
) -> list[Statistics]:
    """Summarise the steps between each row of ``cuts`` and the next, in one pass."""
    state = data.initial
    folds = []
    for stretch in _stretches(data, cuts):
        started = replace(stretch, initial=state).scaled(scaling)
        fold, state = fit.summarise(network.wiring, started, network.readout.in_features, Factor)
        if fold is not None:
            folds.append(fold)
    return folds


def _stretches(data: TrainingData, cuts: Tensor) -> Iterator[TrainingData]:
    """The first stretch begins with every sequence's washout, and each other where one ended."""
    bounds = [torch.zeros_like(cuts[0]), *cuts[1:]]
    for index, (starts, stops) in enumerate(itertools.pairwise(bounds)):
        yield replace(
            data,
            inputs=_between(data.inputs, starts, stops),
            targets=_between(data.targets, starts, stops),
            washout=0 if index else data.washout,
        )


def _between(data: Sequences, starts: Tensor, stops: Tensor) -> Sequences:
    bounds = zip(data.items, starts.tolist(), stops.tolist(), strict=True)
    return Sequences(data.name, [item[start:stop] for item, start, stop in bounds], data.width)


def _fitted_steps(data: TrainingData, sequence: int) -> Tensor:
    """The times after the washout at which a sequence has a target."""
    steps = torch.arange(int(data.targets.lengths[sequence]), device=_CPU)
    if data.has_gaps:
        targets = data.targets.subset(torch.tensor([sequence], device=_CPU)).rows()
        steps = steps[~targets.isnan().any(1)]
    return steps[steps >= data.washout]
