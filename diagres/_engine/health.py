"""Say so when a model has not worked."""

import torch
from torch import Tensor, nn

from diagres import features as feature_maps
from diagres._engine.sequences import Block, Sequences
from diagres._engine.training import TrainingData
from diagres._modules import is_customised
from diagres._warnings import DataWarning, DivergenceWarning, SaturationWarning, warn
from diagres.readouts.notes import Notes
from diagres.reservoirs import Reservoir

# The checks look at a sample of the data, which is small enough to cost a fit nothing.
_SAMPLE_SEQUENCES = 4
_SAMPLE_STEPS = 96

_SATURATED = 0.99  # |tanh|; its slope is 0.02 here
_MOST = 0.75  # of the units, beyond which saturation is worth a warning

_RUN = 16  # equal steps that show two sequences to overlap
_FEW_SAMPLES = 20  # distinct steps for each feature, below which too small an alpha does harm
_MAX_COPIES = 1000  # steps for each feature, beyond which no search for copies is made

_DIVERGED = 3  # times the data's range, beyond that range
_MIN_RANGE_STEPS = 32  # fewer steps say little about the range
# A constant series has no range, so a run may leave it by this share of its level, or this much.
_RELATIVE_SLACK = 1e-3
_ABSOLUTE_SLACK = 1e-12

# Feedback has failed if a free run's error is above both of these.
_TIMES_FORCED_ERROR = 10
_SHARE_OF_DEVIATION = 0.05


def warn_if_saturated(
    reservoir: Reservoir, features: nn.Module | None, drive: Tensor, advice: str
) -> None:
    """Run a sample of the drive, and see how many of the model's tanh units are stuck."""
    has_tanh = isinstance(features, feature_maps.Tanh)
    if not drive.numel() or is_customised(reservoir, Reservoir):
        return
    units = reservoir._tanh_units(drive)
    if has_tanh and getattr(reservoir, "noise", 0) == 0:  # noise would draw from the generator
        units.append(feature_maps.apply(features, reservoir, reservoir(drive)[0]))
    shares = [(values.abs() > _SATURATED).float().mean() for values in units]
    if shares and (share := float(torch.stack(shares).max())) > _MOST:
        warn(
            SaturationWarning,
            f"{share:.0%} of the tanh units are stuck at ±1, so the model sees little of its "
            f"inputs; {advice}, or lower input_scaling",
        )


def sample_block(data: Sequences, washout: int = 0) -> Block:
    """A few steps from the middle of a few of the longer sequences."""
    order = data.lengths.argsort(descending=True, stable=True)
    longer = order[: (len(order) + 1) // 2]
    indices = longer[:: max(1, len(longer) // _SAMPLE_SEQUENCES)][:_SAMPLE_SEQUENCES]
    available = max(0, int(data.lengths[indices].min()) - washout)
    steps = min(available, _SAMPLE_STEPS)
    return Block(
        indices, washout + (available - steps) // 2, steps, torch.full_like(indices, steps)
    )


def warn_if_repeated(data: TrainingData, features: int) -> None:
    """Cross-validation takes repeated steps for new ones, and overfits if the true ones are few."""
    if len(data.inputs) < 2 or data.count > _MAX_COPIES * features:
        return
    if (sample := sample_block(data.inputs, data.washout)).steps < _RUN:
        return

    parts = data.inputs.on_host(), data.targets.on_host()

    def marks(block: Block) -> Tensor:
        """One number a step, which equal steps share."""
        values = torch.cat(
            [part.read(block, torch.float64, torch.device("cpu")) for part in parts], -1
        )
        return (values * torch.arange(1, 1 + values.shape[-1], device="cpu").sqrt()).sum(-1)

    run = marks(sample)[-1, :_RUN]
    if len(run.unique()) < _RUN // 2:  # a few levels may well recur by chance
        return
    blocks = data.inputs.blocks(data.narrow_rows, data.washout)
    fitted = (block for block in blocks if block.start >= data.washout and block.steps >= _RUN)
    copies = sum(int((marks(b).unfold(1, _RUN, 1) == run).all(-1).any(-1).sum()) for b in fitted)
    if copies > 1 and data.count / copies < _FEW_SAMPLES * features:
        warn(
            DataWarning,
            f"the same steps occur in {copies} of the sequences, so cross-validation will choose "
            "too small an alpha; pass validation data, a number for alpha, or the series uncut",
        )


def warn_if_diverging(outputs: Tensor, notes: Notes, seen: Tensor | None = None) -> None:
    """Compare a free run, (batch, steps, width), with the fitted targets and with rows ``seen``."""
    if not outputs.numel() or outputs.is_meta:
        return
    outputs = outputs.cpu()
    rows = [] if seen is None else [seen.cpu().double()]
    if notes.lowest and notes.highest:
        rows.append(torch.tensor([notes.lowest, notes.highest], dtype=torch.float64, device="cpu"))
    known = notes.steps + (0 if seen is None else len(seen))
    inside = outputs.isfinite()
    if rows and known >= _MIN_RANGE_STEPS:
        low, high = torch.cat(rows).aminmax(dim=0)
        # A trend may go on as it began, so the margin grows with the length of the run.
        growth = 1 + outputs.shape[1] / known
        margin = _DIVERGED * (high - low) * growth + _RELATIVE_SLACK * high.abs() + _ABSOLUTE_SLACK
        inside &= outputs >= (low - margin).to(outputs.dtype)
        inside &= outputs <= (high + margin).to(outputs.dtype)
    if not inside.all():
        step = int(inside.all(2).all(0).int().argmin()) + 1
        warn(
            DivergenceWarning,
            f"the free run diverges: it is far outside the data from step {step}; use fewer "
            "steps, a larger alpha, or a little noise on the training inputs",
        )


def warn_if_feedback_fails(free: float, forced: float, deviation: float) -> None:
    """Compare the RMSE with the model's own previous outputs to that with the true ones."""
    if not free <= max(_TIMES_FORCED_ERROR * forced, _SHARE_OF_DEVIATION * deviation):
        warn(
            DivergenceWarning,
            f"the validation RMSE is {forced:.2g} with the true previous outputs, which chose "
            f"alpha, but {free:.2g} with the model's own, which predict uses; drop the feedback, "
            "lower its input_scaling, or raise alpha",
        )
