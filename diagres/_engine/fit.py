"""Fit a readout, on one process or several: the choice of path, and the collectives."""

import functools
import hashlib

import torch
from torch import Tensor

from diagres import _checks
from diagres._engine import direct, state_free, time_split
from diagres._engine.training import TrainingData, training_data
from diagres._engine.wiring import Wiring
from diagres._precision import exact
from diagres._types import Data
from diagres.ops.lengths import Lengths
from diagres.readouts import passes
from diagres.readouts.distributed import Group, failing_together, gather_objects, merge_across
from diagres.readouts.ridge import Ridge
from diagres.readouts.statistics import Factor, Moments, Statistics, StatisticsClass

Validation = tuple[Data, Data]


def fit(
    wiring: Wiring,
    readout: Ridge,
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
    with exact(wiring.reservoir.device):
        with failing_together(group):
            _checks.choice("split", split, ("sequences", "time"))
            data = training_data(
                wiring, inputs, targets, washout=washout, lengths=lengths, progress=progress
            )
        _check_same_model(wiring, readout, group, split)
        if split == "time" and group is not None:
            data = time_split.continue_previous_pieces(wiring, data, group)
        _check_samples(data, washout, group)
        held_out = _held_out(wiring, readout, validation, washout, group)
        _learn(wiring, readout, data, group, validation=held_out)


def partial_fit(
    wiring: Wiring,
    readout: Ridge,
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
    with exact(wiring.reservoir.device):
        with failing_together(group):
            data = training_data(
                wiring,
                inputs,
                targets,
                washout=washout,
                lengths=lengths,
                state=state,
                progress=progress,
            )
        _check_same_model(wiring, readout, group)
        final = _learn(wiring, readout, data, group, resume=True, solve=solve)
    return final[0] if data.inputs.is_single else final


def solve(
    wiring: Wiring, readout: Ridge, validation: Validation | None, washout: int, group: Group
) -> None:
    with exact(wiring.reservoir.device):
        _check_same_model(wiring, readout, group)
        held_out = _held_out(wiring, readout, validation, washout, group)
        readout._solve_stored(held_out, wiring.penalty_basis, group)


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
    read = functools.partial(direct.fold_rows, wiring, data, width)
    # State-free moments describe exact states, so they cannot whiten the rounded ones.
    return passes.summarise(read, wanted, None if is_state_free else rejected)


def _learn(
    wiring: Wiring,
    readout: Ridge,
    data: TrainingData,
    group: Group,
    *,
    resume: bool = False,
    solve: bool = True,
    validation: Statistics | None = None,
) -> Tensor:
    problem = readout._problem(
        wiring.reservoir.dtype,
        resume=resume,
        validation=validation,
        penalty_basis=wiring.penalty_basis,
        group=group,
    )
    source = functools.partial(summarise, wiring, data, readout.in_features)
    outcome, final = problem.collect(source, data.count, solve=solve)
    readout._adopt(outcome)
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
    wiring: Wiring, readout: Ridge, validation: Validation | None, washout: int, group: Group
) -> Statistics | None:
    """Summarise the validation data, of which any process may hold none."""
    if not any(gather_objects(validation is not None, group)):
        return None
    with failing_together(group):
        if validation is not None and not (
            isinstance(validation, tuple | list) and len(validation) == 2
        ):
            raise TypeError(
                f"validation must be (inputs, targets), got {type(validation).__name__}"
            )
        inputs, targets = validation or ([], [])
        data = training_data(wiring, inputs, targets, washout=washout, prefix="validation ")
        local, _ = summarise(wiring, data, readout.in_features, Factor)
    _check_samples(data, washout, group)
    columns = readout.in_features + wiring.output_size
    statistics = merge_across(local, columns, wiring.reservoir.device, group)
    if statistics is None or not statistics.squares().isfinite().all():
        raise ValueError("validation must give finite features and at least one target")
    return statistics


def _check_same_model(wiring: Wiring, readout: Ridge, group: Group, *options: str) -> None:
    """Statistics of different reservoirs would merge into a readout that fits none of them."""
    if group is None:
        return
    description = (readout.settings(), wiring.increment, wiring.feedback, options)
    digest = hashlib.sha256(repr(description).encode())
    for module in (wiring.reservoir, wiring.features):
        for tensor in () if module is None else module.state_dict().values():
            digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    if len(set(gather_objects(digest.digest(), group))) > 1:
        raise ValueError("every process must hold the same model; give them one seed and settings")
