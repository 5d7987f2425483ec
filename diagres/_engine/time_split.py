"""One series cut in time across processes, which exchange only their carries."""

from dataclasses import replace

import torch

from diagres._engine import state_free
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres._modules import has_hooks
from diagres.readouts.distributed import Group, failing_together, gather_objects, gather_tensors
from diagres.reservoirs import DiagonalReservoir
from diagres_kernels import layout


def continue_previous_pieces(wiring: Wiring, data: TrainingData, group: Group) -> TrainingData:
    """Start this process's piece from the state, and in the washout, where the others left off.

    Each process scans its piece from zero. As the recurrence is linear, the true state after a
    piece of L steps is that summary plus ``λ^L`` times the state before it.
    """
    reservoir = wiring.reservoir
    with failing_together(group):
        if type(reservoir) is not DiagonalReservoir:
            raise TypeError(
                f"split='time' needs a DiagonalReservoir, got {type(reservoir).__name__}"
            )
        if len(data.inputs) != 1:
            raise ValueError(f"split='time' needs one sequence a process, got {len(data.inputs)}")
        if has_hooks(reservoir):  # the scan reads the weights, which pruning sets only in a call
            reservoir(data.initial.new_zeros(1, 1, reservoir.input_size))
        summary = state_free.final_states(wiring, data)
    lengths = gather_objects(int(data.inputs.lengths[0]), group)
    rank = torch.distributed.get_rank(group)
    size = reservoir.state_size
    eigenvalues, weight, pairs, _ = reservoir._system(torch.float64)

    state = torch.zeros_like(summary)
    for length, piece in zip(lengths[:rank], gather_tensors(summary, group), strict=False):
        if length:
            entering = layout.multiply(eigenvalues, state[:, :size], pairs)
            if wiring.feedback:  # the piece's first step was scanned without its previous output
                entering += state[:, size:] @ weight[wiring.input_size : reservoir.input_size]
            state = piece.clone()
            state[:, :size] += layout.multiply(
                layout.power(eigenvalues, length - 1, pairs), entering, pairs
            )
    washout = max(0, data.washout - sum(lengths[:rank]))
    return replace(data, initial=state.to(reservoir.dtype), washout=washout)
