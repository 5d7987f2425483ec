"""Learn a readout step by step, predicting each target before it is seen.

The reservoir and the features run a block at a time on the model's device. The learner is on the
host, since each of its steps needs the one before.
"""

import itertools
import math
from dataclasses import replace
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._engine import fit, identity
from diagres._engine.blocks import fold_blocks
from diagres._engine.network import Network
from diagres._engine.scaling import Scaling
from diagres._engine.sequences import Block, block_rows
from diagres._engine.training import TrainingData, training_data
from diagres._engine.wiring import Wiring
from diagres._precision import converted, exact
from diagres._types import Data
from diagres.ops import backends
from diagres.readouts._online import Learner
from diagres.readouts.policy import given_alphas
from diagres.readouts.ridge import Ridge
from diagres.readouts.statistics import check_fits, moved
from diagres_kernels import rotations

# For alpha="auto", which has no data to search on before the first prediction. It suits features
# of unit scale: small enough to fit smooth signals closely, large enough for float32 weights.
DEFAULT_ALPHA = 1e-4
_CPU = torch.device("cpu")


def fit_online(
    network: Network,
    inputs: Data,
    targets: Data,
    *,
    forgetting: float,
    state: Tensor | None,
    washout: int,
    progress: bool,
) -> tuple[Tensor | list[Tensor], Tensor]:
    wiring = network.wiring
    readout = network.readout
    forgetting = _checks.number("forgetting", forgetting, 0, 1, above=True)
    with exact(wiring.reservoir.device), wiring.job(math.inf):  # it is called in loops
        data = training_data(
            wiring,
            inputs,
            targets,
            washout=washout,
            state=state,
            earlier=readout._notes,
            progress=progress,
            fills_gaps=True,
        )
        if len(data.inputs) != 1:
            raise ValueError(
                f"fit_online follows one sequence, got {len(data.inputs)}; call it for each in turn"
            )
        has_learned = readout._online is not None and readout._online.has_learned
        is_first = not has_learned and readout.statistics is None
        scaling = network.scaling
        # As in `partial_fit`, later pieces keep the scaling that is in the state and the factor.
        if network.standardizer and is_first and (state is None or not readout._notes.steps):
            scaling = data.own_scaling(wiring)
        digest = identity.source_digest(network.identity(scaling))
        if not is_first:
            identity.check_same_source(readout, digest)

        data = data.scaled(scaling)
        learner = _learner(wiring, readout, scaling)
        predictions, final = _follow(wiring, data, scaling, learner, forgetting)
        if not np.isfinite(learner.scales).all():  # which the weights would show only a step later
            raise ValueError("the features are too large or not finite; scale the inputs")
        if is_first:
            fit.check_saturation(wiring, data)
        notes = replace(data.notes().after(readout._notes), source=digest, coarsest_rounding=None)
        readout._adopt_online(learner, learner.readout(kernels_for(wiring)), notes)
        if network.standardizer:
            network.standardizer.adopt(scaling)
    return predictions, final[0] if data.inputs.is_single else final


def kernels_for(wiring: Wiring) -> ModuleType:
    if backends.uses_cpu_kernels(backends.named_in(wiring.reservoir)):
        return backends.load("cpu", _CPU).rotations
    return rotations


def basis_of(wiring: Wiring) -> np.ndarray | None:
    basis = wiring.penalty_basis
    return None if basis is None else converted(basis, _CPU, torch.float64).numpy(force=True).copy()


def _learner(wiring: Wiring, readout: Ridge, scaling: Scaling) -> Learner:
    """A private learner that knows all that the readout has seen, so a failure changes nothing."""
    alpha = _alpha(readout)
    if readout._online is None:
        readout._check_can_continue("fit_online")
    elif readout._online.has_learned:
        if alpha != readout._online.alpha:
            raise ValueError(
                f"alpha was {readout._online.alpha:g} when fit_online began, and cannot become "
                f"{alpha:g}; call readout.reset() to start afresh"
            )
        return readout._online.copy()
    check_fits(readout.in_features, readout.in_features, _CPU)
    # Zero in the user's units, where zero in the standard ones would give away the targets' mean.
    guess = torch.zeros(wiring.output_size, dtype=torch.float64, device=_CPU)
    guess = guess if wiring.increment else scaling.targets.to_standard(guess, torch.float64)
    kernels = kernels_for(wiring)
    basis = basis_of(wiring)
    learner = Learner.start(kernels, alpha, guess.numpy(), basis, readout.in_features)
    if readout.statistics is not None:
        factor = moved(readout.statistics, _CPU).as_factor()
        # The statistics are kept in the coordinates where the penalty is plain.
        learner.add_summary(
            kernels, factor if basis is None else factor.transformed(torch.from_numpy(basis))
        )
    return learner


def _alpha(readout: Ridge) -> float:
    """The one that was given, or else the one that a search has chosen."""
    given = given_alphas(readout.alpha)
    if given is not None and len(given) == 1:
        alpha = given[0]
    elif readout.selected_alpha is not None:
        alpha = readout.selected_alpha
    elif given is None:
        alpha = DEFAULT_ALPHA
    else:
        raise ValueError(
            f"fit_online cannot choose among {len(given)} alphas; give one, or call fit first"
        )
    if alpha == 0:
        raise ValueError("fit_online needs an alpha above 0, to predict from its first few steps")
    return alpha


def _follow(
    wiring: Wiring, data: TrainingData, scaling: Scaling, learner: Learner, forgetting: float
) -> tuple[Tensor | list[Tensor], Tensor]:
    """Return the predictions, in the form of the inputs, and the final state."""
    kernels = kernels_for(wiring)
    basis = basis_of(wiring)
    dtype = wiring.reservoir.dtype
    predictions = data.inputs.like(wiring.output_size, dtype, wiring.reservoir.device)

    def learn(
        inputs: Tensor, targets: Tensor, state: Tensor, is_washout: bool
    ) -> tuple[Tensor, Tensor]:
        columns, final = wiring.run_forced(inputs, state, None, targets.to(dtype))
        goal = wiring.goal(inputs, targets)
        parts = [torch.ones_like(goal[..., :1]), columns.double(), goal]
        rows = torch.cat(parts, -1)[0].cpu().numpy()
        if is_washout:
            rows[:, -1] = np.nan  # a row without a target is only predicted
        read_out = torch.from_numpy(learner.learn(kernels, rows, forgetting, basis))
        outputs = wiring.outputs(inputs, read_out.to(inputs.device)[None])
        if wiring.uses_previous:  # where the last target is missing, its prediction is fed back
            previous = final[:, -wiring.output_size :]
            previous.copy_(torch.where(previous.isnan(), outputs[:, -1], previous))
        return outputs, final

    def advance(_: None, block: Block, state: Tensor) -> tuple[None, Tensor]:
        inputs, targets = data.read(block)
        outputs = []
        for part in _parts(wiring, targets):
            output, state = learn(
                inputs[:, part], targets[:, part], state, block.start < data.washout
            )
            outputs.append(output)
        in_user_units = scaling.targets.to_user(torch.cat(outputs, 1)).to(dtype)
        _checks.finite("the predictions of fit_online", in_user_units)
        predictions.write(block, in_user_units)
        return None, state

    rows = block_rows(wiring.block_width(len(learner.scales)))
    _, final = fold_blocks(
        advance,
        None,
        data.inputs,
        data.initial,
        rows=rows,
        cut=data.washout,
        progress=data.progress,
    )
    return predictions.unwrap(), final


def _parts(wiring: Wiring, targets: Tensor) -> list[slice]:
    """Cut a block after each missing target that is fed back, as the next step must wait for it."""
    steps = targets.shape[1]
    if not wiring.uses_previous:
        return [slice(steps)]
    after_gaps = targets[0].isnan().any(-1).nonzero()[:, 0] + 1
    return [slice(*ends) for ends in itertools.pairwise(sorted({0, *after_gaps.tolist(), steps}))]
