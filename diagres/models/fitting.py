"""Fit an ESN's readout on one process or on several."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from diagres import _checks
from diagres.models import time_split
from diagres.models.streaming import TrainingPass
from diagres.ops.lengths import Lengths
from diagres.readouts.distributed import Group, failing_together, gather_objects, merge_across
from diagres.readouts.statistics import Factor, Statistics

if TYPE_CHECKING:
    from diagres.models.esn import ESN


@contextmanager
def _exact(model: "ESN") -> Iterator[None]:
    """No graph, and no autocast: a closed-form fit cannot recover from rounded features."""
    with torch.no_grad(), torch.autocast(model.reservoir.device.type, enabled=False):
        yield


def fit(
    model: "ESN",
    inputs: Any,
    targets: Any,
    washout: int,
    lengths: Lengths | None,
    validation: tuple[Any, Any] | None,
    progress: bool,
    group: Group,
    split: str,
) -> None:
    with _exact(model):
        with failing_together(group):
            _checks.choice("split", split, ("sequences", "time"))
            data = TrainingPass.of(model, inputs, targets, washout, lengths, None, progress)
        _check_same_model(model, group, split)
        if split == "time" and group is not None:
            data = time_split.continue_previous_pieces(data, group)
        _check_samples(data, washout, group)
        _fit(data, group, validation=_held_out(model, validation, washout, group))


def partial_fit(
    model: "ESN",
    inputs: Any,
    targets: Any,
    state: Tensor | None,
    washout: int,
    lengths: Lengths | None,
    solve: bool,
    progress: bool,
    group: Group,
) -> Tensor:
    with _exact(model):
        with failing_together(group):
            data = TrainingPass.of(model, inputs, targets, washout, lengths, state, progress)
        _check_same_model(model, group)
        _fit(data, group, resume=True, solve=solve)
    return data.final[0] if data.inputs.is_single else data.final


def solve(model: "ESN", validation: tuple[Any, Any] | None, washout: int, group: Group) -> None:
    with _exact(model):
        _check_same_model(model, group)
        held_out = _held_out(model, validation, washout, group)
        model.readout.resolve(held_out, model.penalty_basis, group)


def _fit(data: TrainingPass, group: Group, **options: Any) -> None:
    model = data.model
    model.readout.fit_statistics(
        data.summarise,
        data.count,
        model.reservoir.dtype,
        penalty_basis=model.penalty_basis,
        group=group,
        **options,
    )


def _check_samples(data: TrainingPass, washout: int, group: Group) -> None:
    shares = gather_objects((data.count, max(data.inputs.lengths.tolist(), default=0)), group)
    counts, longest = zip(*shares, strict=True)
    if not sum(counts):
        raise ValueError(
            f"washout must be shorter than the data: got washout={washout}, and the longest "
            f"sequence of {data.inputs.name} has {max(longest)} steps"
        )


def _held_out(
    model: "ESN", validation: tuple[Any, Any] | None, washout: int, group: Group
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
        data = TrainingPass.of(model, inputs, targets, washout, prefix="validation ")
        local = data.summarise(Factor)
    _check_samples(data, washout, group)
    columns = model.readout.in_features + model.output_size
    statistics = merge_across(local, columns, model.reservoir.device, group)
    if statistics is None or not statistics.squares().isfinite().all():
        raise ValueError("validation must give finite features and at least one target")
    return statistics


def _check_same_model(model: "ESN", group: Group, *options: Any) -> None:
    """Statistics of different reservoirs would merge into a readout that fits none of them."""
    if group is None:
        return
    description = (model.readout.settings(), model.increment, model.feedback, options)
    digest = hashlib.sha256(repr(description).encode())
    for name, tensor in model.state_dict().items():
        if not name.startswith("readout."):
            digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    if len(set(gather_objects(digest.digest(), group))) > 1:
        raise ValueError("every process must hold the same model; give them one seed and settings")
