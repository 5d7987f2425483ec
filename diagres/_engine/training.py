"""Training data, checked once so that the costly passes can trust it."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diagres import _checks
from diagres._arrays import warn_if_reordered
from diagres._engine.scaling import Scaling
from diagres._engine.sequences import Block, Sequences, block_rows, starting_states
from diagres._engine.survey import Survey
from diagres._engine.wiring import Wiring
from diagres._precision import check_can_fit
from diagres._types import Data
from diagres.ops.lengths import Lengths
from diagres.readouts.distributed import Group, gather_objects
from diagres.readouts.notes import Notes

_MAX_NARROW_ROWS = 1 << 18
_MIN_COMPARED_STEPS = 16  # to tell whether the targets are the next inputs


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    inputs: Sequences
    targets: Sequences
    washout: int
    initial: Tensor  # (sequences, state_size), with the model's dtype and device
    last_gap: int = -1  # the latest step at which a target is missing
    # Of the inputs, the targets, and how far each target is from the next input.
    surveys: tuple[Survey, ...] = ()
    progress: bool = False

    @property
    def count(self) -> int:
        return int((self.inputs.lengths - self.washout).clamp(min=0).sum())

    @property
    def has_gaps(self) -> bool:
        return self.last_gap >= self.washout

    @property
    def narrow_rows(self) -> int:
        """Steps in a block that holds only the data, and no states."""
        rows = block_rows(2 * (self.inputs.width + self.targets.width), self.initial.device)
        return min(_MAX_NARROW_ROWS, rows) if self.initial.is_cpu else max(1, rows // 8)

    def read(self, block: Block) -> tuple[Tensor, Tensor]:
        """Return the inputs in the model's dtype, and the targets in float64."""
        dtype = self.initial.dtype
        device = self.initial.device
        inputs = self.inputs.read(block, dtype, device)
        return inputs, self.targets.read(block, torch.float64, device)

    def surveyed_across(self, group: Group) -> "TrainingData":
        shares = zip(*gather_objects(self.surveys, group), strict=True)
        return replace(self, surveys=tuple(functools.reduce(Survey.merged, s) for s in shares))

    def own_scaling(self, wiring: Wiring) -> Scaling:
        inputs, targets, _ = (survey.units(self.initial.device) for survey in self.surveys)
        return Scaling(inputs, inputs if wiring.increment else targets)  # which adds the two

    def scaled(self, scaling: Scaling) -> "TrainingData":
        inputs = self.inputs.scaled(scaling.inputs)
        targets = self.targets.scaled(scaling.targets)
        return replace(self, inputs=inputs, targets=targets)

    def notes(self) -> Notes:
        _, targets, misses = self.surveys
        if not targets.present.all():
            return Notes()
        miss = torch.hypot(misses.deviation, misses.mean)
        is_known = len(miss) and misses.present.min() >= _MIN_COMPARED_STEPS
        return Notes(
            input_names=self.inputs.names,
            target_names=self.targets.names,
            steps=int(targets.present.min()),
            lowest=targets.lowest.tolist(),
            highest=targets.highest.tolist(),
            # Inputs with added noise, a usual way to steady a closed loop, still count.
            predicts_next_input=bool((miss <= targets.deviation / 2).all()) if is_known else None,
        )


def training_data(
    wiring: Wiring,
    inputs: Data,
    targets: Data,
    *,
    washout: int,
    lengths: Lengths | None = None,
    state: Tensor | None = None,
    earlier: Notes | None = None,
    progress: bool = False,
    prefix: str = "",
    fills_gaps: bool = False,
) -> TrainingData:
    """Columns are matched to those of ``earlier`` data. ``prefix`` goes before names in errors.

    ``fills_gaps`` is for a caller that has something to feed back in place of a missing target.
    """
    check_can_fit(wiring.reservoir.device)
    earlier = earlier or Notes()
    x = wiring.input_sequences(prefix + "inputs", inputs, lengths, earlier.input_names)
    y = Sequences(prefix + "targets", targets, wiring.output_size, lengths, earlier.target_names)
    x.check_aligned(y)
    warn_if_reordered(inputs, targets)
    if state is None:
        x.warn_if_single_steps()
    data = TrainingData(
        inputs=x,
        targets=y,
        washout=_checks.integer("washout", washout, 0),
        initial=starting_states(wiring.reservoir, (len(x), wiring.state_size), state),
        progress=progress,
    )
    return checked(wiring, data, fills_gaps=fills_gaps)


def checked(wiring: Wiring, data: TrainingData, *, fills_gaps: bool = False) -> TrainingData:
    """Survey everything once, so that bad values are found before the costly work."""
    surveys, last_gap = _survey(data)
    if (surveys[0].present < data.inputs.lengths.sum()).any():
        raise ValueError(f"{data.inputs.name} must be finite, got nan")
    for part, described in zip((data.inputs, data.targets), surveys, strict=False):
        extremes = torch.stack([described.lowest, described.highest])[:, described.present > 0]
        _checks.finite(part.name, extremes, allow_nan=part is data.targets)
    if last_gap >= 0 and wiring.uses_previous and not fills_gaps:
        raise ValueError("targets must have no NaN when they are fed back, got nan")
    return replace(data, last_gap=last_gap, surveys=tuple(surveys))


def _survey(data: TrainingData) -> tuple[list[Survey], int]:
    """Return what `TrainingData` keeps as ``surveys`` and as ``last_gap``."""
    device = data.initial.device
    outputs = data.targets.width
    compared = outputs if data.inputs.width >= outputs else 0
    widths = (data.inputs.width, outputs, compared)
    survey = Survey.empty(sum(widths), device)
    last_gap = torch.full((), -1, device=device)
    for block in data.inputs.blocks(data.narrow_rows):
        x, y = (part.read(block, torch.float64, device) for part in (data.inputs, data.targets))
        steps = torch.arange(block.start, block.start + block.steps, device=device)
        last_gap = last_gap.maximum(torch.where(torch.isnan(y).any(-1), steps, -1).max())
        columns = torch.cat([x, y, y[..., :compared]], -1)
        if block.ragged_lengths is not None:
            columns.masked_fill_(~block.valid(device)[..., None], torch.nan)
        misses = columns[..., sum(widths[:2]) :]
        misses[:, :-1] -= columns[:, 1:, :compared]
        misses[:, -1] = torch.nan
        survey = survey.merged(Survey.from_columns(columns.flatten(0, 1).T.contiguous()))
    return survey.split(*widths), int(last_gap)
