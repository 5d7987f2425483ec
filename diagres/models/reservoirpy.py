"""Import a trained ReservoirPy 0.4 model."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from diagres import _checks
from diagres._modules import Device, to_float64
from diagres.models.esn import ESN
from diagres.reservoirs import DenseReservoir

if TYPE_CHECKING:
    from reservoirpy import Model, Node


def from_reservoirpy(
    model: "Model",
    *,
    diagonalize: bool = True,
    device: Device = None,
    dtype: torch.dtype = torch.float64,
) -> ESN:
    """Convert a trained ``Reservoir >> Ridge`` or ``ESN`` whose activation is tanh or the identity.

    From a zero state the result predicts what the original does. Input-to-readout connections and
    output feedback carry over. A tanh reservoir becomes a `DenseReservoir`, and a linear one a
    `DiagonalReservoir`. ``diagonalize=False`` keeps a linear one dense too, for a matrix that
    cannot be diagonalised.

    Args:
        model: a trained ReservoirPy model.
        device: of the weights.
        dtype: of the weights.

    Returns:
        A fitted `ESN`.

    Examples:
        >>> from reservoirpy.nodes import Reservoir, Ridge
        >>> x = diagres.data.mso(200).numpy()
        >>> theirs = Reservoir(20, activation="identity", sr=0.9, rc_connectivity=1.0) >> Ridge(0.1)
        >>> from_reservoirpy(theirs.fit(x[:-1], x[1:])).predict(x).shape
        torch.Size([200, 1])
    """
    reservoir, readout = _find_nodes(model)
    size = reservoir.units
    outputs = readout.output_dim
    dense = _dense_reservoir(reservoir, device, dtype)

    drive, terms = (_sources(model, node, reservoir, readout) for node in (reservoir, readout))
    if drive not in (["input"], ["input", "output"]) or sorted(terms) not in (
        ["state"],
        ["input", "state"],
    ):
        raise ValueError(
            f"unsupported connections: the reservoir reads {drive} and the readout {terms}; "
            "expected the input with optional feedback, and the state with an optional input"
        )

    result = ESN(
        dense,
        outputs,
        alpha=readout.ridge,
        feedback="output" in drive,
        readout_input="input" in terms,
    )

    out_weight = to_float64("Wout", readout.Wout)
    if terms[0] == "input":
        out_weight = out_weight.roll(size, 0)
    out_bias = to_float64("the readout's bias", readout.bias).flatten().expand(outputs)
    result.readout.set_weights(out_weight, out_bias, float(readout.ridge))
    return result.diagonalize() if diagonalize and dense.activation is None else result


def _dense_reservoir(node: "Node", device: Device, dtype: torch.dtype) -> DenseReservoir:
    activation = _activation_of(node)
    # ReservoirPy uses column vectors, and its leak may differ from unit to unit.
    weight = to_float64("W", node.W).T
    input_weight = to_float64("Win", node.Win).T
    bias = to_float64("bias", node.bias).flatten().expand(node.units)
    leaks = to_float64("lr", node.lr).flatten().expand(node.units)
    if activation is None:  # with no tanh in the way, the leak folds into the weights
        weight = weight * leaks + torch.diag(1 - leaks)
        input_weight = input_weight * leaks
        bias = bias * leaks
    elif len(leaks.unique()) > 1:
        raise ValueError(
            "a tanh reservoir must have one lr for all its units, got values from "
            f"{float(leaks.min()):g} to {float(leaks.max()):g}"
        )
    return DenseReservoir.from_weights(
        weight,
        input_weight,
        bias if bias.any() else None,
        activation=activation,
        leak_rate=1.0 if activation is None else float(leaks[0]),
        device=device,
        dtype=dtype,
    )


def _activation_of(node: "Node") -> str | None:
    """Tell the activation by its values, since it may be any function."""
    probe = np.array([-1e3, -1.0, 0.0, 0.5, 1e3])
    with np.errstate(all="ignore"):  # some activations overflow on the probe
        values = node.activation(probe)
    if np.array_equal(values, probe):
        return None
    if np.array_equal(values, np.tanh(probe)):
        return "tanh"
    name = getattr(node.activation, "__name__", node.activation)
    raise ValueError(f"the reservoir must be linear (activation='identity') or tanh, got {name}")


def _find_nodes(model: "Model") -> tuple["Node", "Node"]:
    library = _checks.import_extra("reservoirpy", "examples")
    kinds = _checks.import_extra("reservoirpy.nodes", "examples")
    if not isinstance(model, library.Model):
        raise TypeError(f"model must be a ReservoirPy Model or ESN, got {type(model).__name__}")
    nodes = [node for node in model.nodes if type(node) not in (kinds.Input, kinds.Output)]
    nodes.sort(key=lambda node: type(node) is kinds.Ridge)
    if [type(node) for node in nodes] != [kinds.Reservoir, kinds.Ridge]:
        found = ", ".join(type(node).__name__ for node in nodes)
        raise ValueError(f"model must hold one Reservoir and one Ridge, got {found}")
    if not all(node.initialized for node in nodes) or nodes[1].Wout is None:
        raise ValueError("model must be trained; call its fit first")
    if len(model.inputs) > 1:
        raise ValueError(f"model must have one input, got {len(model.inputs)}")
    return nodes[0], nodes[1]


def _sources(model: "Model", node: "Node", reservoir: "Node", readout: "Node") -> list[str]:
    """What a node reads, in the order that ReservoirPy concatenates it."""
    sources = ["input"] if node in model.inputs else []
    for parent in model.parents[node]:
        is_input = parent in model.inputs and parent is not readout
        sources.append("state" if parent is reservoir else "input" if is_input else "another node")
    for parent, delay, child in model.edges:
        if child is node and delay:
            sources.append("output" if parent is readout and delay == 1 else "a delayed signal")
    return sources
