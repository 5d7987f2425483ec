"""An echo state network as a plain NumPy loop, which shares no code with the engine."""

from typing import NamedTuple

import numpy as np

from diagres import ESN, DiagonalReservoir
from tests.helpers import DOUBLE

WIRINGS = {
    "bare": {},
    "feedback": {"feedback": True},
    "bypass": {"readout_input": True, "readout_previous": True},
    "input": {"readout_input": True},
    "increment": {"increment": True, "feedback": True, "readout_input": True},
}


def network(inputs=2, outputs=2, units=7, radius=0.4, bias=True, **options):
    drives = inputs + outputs * options.get("feedback", False)
    reservoir = DiagonalReservoir(
        drives, units, spectral_radius=radius, input_scaling=0.3, bias=bias, seed=1, **DOUBLE
    )
    return ESN(reservoir, outputs, **{"alpha": 0.5} | options)


def transition(reservoir):
    """The real matrix that advances a row of states: a rotation for each pair."""
    matrix = np.zeros((reservoir.hidden_size, reservoir.hidden_size))
    place = 0
    for index, value in enumerate(reservoir.eigenvalues.tolist()):
        size = 2 if index < reservoir.pairs else 1
        rotation = np.array([[value.real, value.imag], [-value.imag, value.real]])
        matrix[place : place + size, place : place + size] = rotation[:size, :size]
        place += size
    return matrix


class Run(NamedTuple):
    columns: np.ndarray  # what the readout sees
    outputs: np.ndarray
    final: np.ndarray


def run(model, inputs, teacher=None, state=None):
    """Run one sequence in the model's standard units, on its own outputs or a teacher's."""
    reservoir = model.reservoir
    units = reservoir.hidden_size
    matrix = transition(reservoir)
    weight = reservoir.input_weight.numpy()
    bias = 0 if reservoir.bias is None else reservoir.bias.numpy()
    state = np.zeros(model.state_size) if state is None else np.asarray(state)
    h = state[:units]
    previous = state[units:]
    columns = []
    outputs = []
    for t, u in enumerate(np.asarray(inputs)):
        h = h @ matrix + (np.r_[u, previous] if model.feedback else u) @ weight + bias
        seen = [h if model.features is None else np.r_[h, h**2]]
        seen += [u] * model.readout_input + [previous] * model.readout_previous
        columns.append(np.concatenate(seen))
        output = columns[-1] @ model.readout.weight.numpy() + model.readout.bias.numpy()
        outputs.append(output + u if model.increment else output)
        if model.uses_previous:
            previous = outputs[-1] if teacher is None else np.asarray(teacher[t])
    return Run(np.array(columns), np.array(outputs), np.r_[h, previous])
