"""Fit a readout, on one process or several: the choice of path, and the collectives."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from diagres import _checks
from diagres._engine import direct, halving, health, identity, predict, state_free, time_split
from diagres._engine.network import Network
from diagres._engine.scaling import Scaling
from diagres._engine.training import TrainingData, training_data
from diagres._engine.wiring import Wiring
from diagres._precision import exact
from diagres._types import Data
from diagres.ops.lengths import Lengths
from diagres.readouts import passes, solvers
from diagres.readouts.distributed import Group, failing_together, gather_objects, merge_across
from diagres.readouts.notes import Notes
from diagres.readouts.statistics import Factor, Moments, Statistics, StatisticsClass

Validation = tuple[Data, Data] | tuple[Data, Data, Lengths | None]


def fit(
    network: Network,
    inputs: Data,
    targets: Data,
    *,
    washout: int,
    lengths: Lengths | None,
    validation: Validation | None,
    progress: bool,
    group: Group,
    split: str,
) -> None:
    wiring = network.wiring
    with exact(wiring.reservoir.device):
        with failing_together(group):
            _checks.choice("split", split, ("sequences", "time"))
            data = training_data(
                wiring, inputs, targets, washout=washout, lengths=lengths, progress=progress
            )
        identity.check_same_on_all([*network.identity(Scaling()), split], network.readout, group)
        data = data.surveyed_across(group)
        scaling = data.own_scaling(wiring) if network.standardizer else Scaling()
        data = data.scaled(scaling)
        if split == "time" and group is not None:
            with wiring.job(data.inputs.total_steps):
                data = time_split.continue_previous_pieces(wiring, data, group)
        _check_samples(data, washout, group)
        held_out = _held_out(network, validation, washout, data.notes(), scaling, group)
        with wiring.job(data.inputs.total_steps):
            _learn(network, data, scaling, group, validation=held_out[1] if held_out else None)
            check_saturation(wiring, data)
        if held_out:
            _check_feedback(network, *held_out, group)
        elif network.readout.search is not None:
            health.warn_if_repeated(data, network.readout.in_features)


def partial_fit(
    network: Network,
    inputs: Data,
    targets: Data,
    *,
    state: Tensor | None,
    washout: int,
    lengths: Lengths | None,
    solve: bool,
    progress: bool,
    group: Group,
) -> Tensor:
    wiring = network.wiring
    readout = network.readout
    with exact(wiring.reservoir.device):
        with failing_together(group):
            data = training_data(
                wiring,
                inputs,
                targets,
                washout=washout,
                lengths=lengths,
                state=state,
                earlier=readout._notes,
                progress=progress,
            )
        data = data.surveyed_across(group)
        scaling = network.scaling
        is_first = readout.statistics is None
        # Later pieces keep the first one's scaling, which is in the states and the statistics.
        if network.standardizer and is_first and (state is None or not readout._notes.steps):
            scaling = data.own_scaling(wiring)
        identity.check_same_on_all(network.identity(scaling), readout, group)
        data = data.scaled(scaling)
        with wiring.job(data.inputs.total_steps, state):
            final = _learn(network, data, scaling, group, resume=True, solve=solve)
            if is_first:
                check_saturation(wiring, data)
    return final[0] if data.inputs.is_single else final


def solve(network: Network, validation: Validation | None, washout: int, group: Group) -> None:
    wiring = network.wiring
    readout = network.readout
    parts = network.identity(network.scaling)
    with exact(wiring.reservoir.device):
        identity.check_same_on_all(parts, readout, group)
        held_out = _held_out(network, validation, washout, readout._notes, network.scaling, group)
        readout._solve_stored(held_out[1] if held_out else None, wiring.penalty_basis, group)
        identity.warn_if_other_source(readout, identity.source_digest(parts))
        if held_out:
            _check_feedback(network, *held_out, group)


def summarise(
    wiring: Wiring,
    data: TrainingData,
    width: int,
    wanted: StatisticsClass,
    rejected: Moments | None = None,
) -> tuple[Statistics | None, Tensor]:
    """Return statistics of the readout's ``width`` columns and its goal, and the final states."""
    is_state_free = state_free.applies(wiring, data)
    if wanted is Moments and is_state_free:
        return state_free.summarise(wiring, data)
    if wanted is Factor and (plan := halving.plan(wiring, data)):
        return halving.summarise(plan)
    read = functools.partial(direct.fold_rows, wiring, data, width)
    # State-free moments describe exact states, so they cannot whiten the rounded ones.
    return passes.summarise(read, wanted, None if is_state_free else rejected)


def _learn(
    network: Network,
    data: TrainingData,
    scaling: Scaling,
    group: Group,
    *,
    resume: bool = False,
    solve: bool = True,
    validation: Statistics | None = None,
) -> Tensor:
    wiring = network.wiring
    readout = network.readout
    digest = identity.source_digest(network.identity(scaling))
    with failing_together(group):
        if resume:
            identity.check_same_source(readout, digest)
    problem = readout._problem(
        wiring.reservoir.dtype,
        resume=resume,
        validation=validation,
        penalty_basis=wiring.penalty_basis,
        group=group,
    )
    # The lags' factor beats even the state-free Gram matrix, as it has few rows until it is merged.
    plan = None if resume or readout.solver != "auto" else halving.plan(wiring, data)
    is_cheap = plan is not None and plan.lags is not None
    source = functools.partial(summarise, wiring, data, readout.in_features)
    outcome, final = problem.collect(source, data.count, solve=solve, factor_is_cheap=is_cheap)
    notes = data.notes().after(readout._notes) if resume else data.notes()
    readout._adopt(outcome, replace(notes, source=digest))
    if network.standardizer:
        network.standardizer.adopt(scaling)
    return final


def _check_samples(data: TrainingData, washout: int, group: Group) -> None:
    shares = gather_objects((data.count, max(data.inputs.lengths.tolist(), default=0)), group)
    counts, longest = zip(*shares, strict=True)
    if not sum(counts):
        raise ValueError(
            f"washout must be shorter than the data: got washout={washout}, and the longest "
            f"sequence of {data.inputs.name} has {max(longest)} steps"
        )


def _held_out(
    network: Network,
    validation: Validation | None,
    washout: int,
    training: Notes,
    scaling: Scaling,
    group: Group,
) -> tuple[TrainingData, Statistics] | None:
    """Check and summarise the validation data, of which any process may hold none."""
    if not any(gather_objects(validation is not None, group)):
        return None
    wiring = network.wiring
    width = network.readout.in_features
    with failing_together(group):
        inputs, targets, lengths = _checks.validation(
            ([], []) if validation is None else validation
        )
        data = training_data(
            wiring,
            inputs,
            targets,
            washout=washout,
            lengths=lengths,
            earlier=training,
            prefix="validation ",
        ).scaled(scaling)
        with wiring.job(data.inputs.total_steps):
            local, _ = summarise(wiring, data, width, Factor)
    _check_samples(data, washout, group)
    statistics = merge_across(local, width + wiring.output_size, wiring.reservoir.device, group)
    if statistics is None or not statistics.squares().isfinite().all():
        raise ValueError("validation must give finite features and at least one target")
    return data, statistics


def check_saturation(wiring: Wiring, data: TrainingData) -> None:
    if data.count and wiring.linear_reservoir is None:
        inputs, targets = data.read(health.sample_block(data.inputs))
        drive = wiring.drive(inputs, targets.to(inputs.dtype))
        advice = "pass standardize=True to the ESN, scale the data"
        health.warn_if_saturated(wiring.reservoir, wiring.features, drive, advice)


def _check_feedback(
    network: Network, data: TrainingData, statistics: Statistics, group: Group
) -> None:
    """Validation is scored with the true previous outputs, which `predict` will not have."""
    wiring = network.wiring
    readout = network.readout
    if not wiring.uses_previous:
        return
    with wiring.job(data.inputs.total_steps):
        squares = predict.free_running_squares(Network(wiring, readout), data)
    free = sum(gather_objects(squares, group)) / statistics.count / wiring.output_size
    forced = solvers.mean_squared_errors(
        statistics, readout.weight[None].to(torch.float64), readout.bias[None].to(torch.float64)
    )
    variance = statistics.squares()[readout.in_features :].mean() / statistics.count
    health.warn_if_feedback_fails(*(math.sqrt(mean) for mean in (free, forced[0], variance)))
