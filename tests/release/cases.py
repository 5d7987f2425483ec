"""One small model of each kind, built and run with released calls alone."""

import importlib
import inspect
import pkgutil

import numpy as np
import torch

import diagres
from diagres import ESN, DiagonalReservoir, baselines
from diagres.lightning import ClosedFormModule, StackModule

DOUBLE = {"dtype": torch.float64}
INPUTS = torch.from_numpy(np.random.default_rng(0).standard_normal((4, 30, 2)))
TARGETS = INPUTS.roll(1, 1)[..., :1] + 0.1 * INPUTS[..., 1:].square()
LABELS = torch.tensor([0, 1, 1, 0])


def esn(reservoir, features=None, alpha=0.1, **options):
    return ESN(reservoir, 1, features, alpha, **options).fit(INPUTS, TARGETS, 3)


def diagonal(inputs=2, **options):
    return DiagonalReservoir(inputs, 7, seed=1, **options)


MODELS = {
    "linear": lambda: esn(diagonal()),
    "auto": lambda: esn(diagonal(bias=True, leak_rate=0.7, leak_spread=2, **DOUBLE), alpha="auto"),
    "mixed": lambda: esn(diagonal(spectrum="two_scale", normalize=True), "mixed", gain=0.3),
    "feedback": lambda: esn(
        diagonal(3, spectrum="uniform", input_scaling=[1, 1, 0.1], **DOUBLE),
        "square",
        10.0,
        feedback=True,
        readout_input=True,
        readout_previous=True,
    ),
    "trainable": lambda: esn(diagonal(spectrum="ring", trainable=True), "tanh"),
    "diagonalized": lambda: esn(diagres.DenseReservoir(2, 7, seed=1, **DOUBLE)).diagonalize(),
    "dense": lambda: esn(diagres.DenseReservoir(2, 7, activation="tanh", bias=True, seed=1)),
    "cascade": lambda: esn(diagres.CascadeReservoir(2, 7, 2, leak_rate=0.8, seed=1)),
    "deep": lambda: esn(diagres.DeepReservoir(2, 7, link_size=3, seed=1)),
    "chaotic": lambda: esn(baselines.ChaoticReservoir(2, 7, connectivity=1.0, seed=1, **DOUBLE)),
    "spiking": lambda: esn(baselines.LiquidStateMachine(2, 7, connectivity=1.0, seed=1, **DOUBLE)),
    "time_delay": lambda: esn(baselines.TimeDelayReservoir(2, 7, seed=1)),
    "next_generation": lambda: esn(baselines.NextGenerationReservoir(2)),
    "classifier": lambda: diagres.SequenceClassifier(diagonal(), 2, alpha=0.1).fit(INPUTS, LABELS),
    "ridge": lambda: diagres.Ridge(2, 1, [0.1, 1.0]).fit(INPUTS, TARGETS),
    "layer": lambda: diagres.ReservoirLayer(2, 5, bidirectional=True, seed=1),
    "frozen_layer": lambda: diagres.ReservoirLayer(2, 5, trainable=False, seed=1),
}
# The second release added these. Sizes from 128 up have a narrower mixture, and 1 has no filters.
RECURRENT = {
    "rnn": lambda: diagres.ReservoirRNN(2, 7, 2, bidirectional=True, seed=1, **DOUBLE),
    "rnn_wide": lambda: diagres.ReservoirRNN(2, 130, batch_first=True, seed=2),
    "rnn_one_unit": lambda: diagres.ReservoirRNN(2, 1, bias=False, seed=3, **DOUBLE),
}
MODULES = {
    "closed_form": lambda: ClosedFormModule(2, 1, 7, features="tanh", alpha=0.1),
    "closed_form_classifier": lambda: ClosedFormModule(2, 2, 7, "classification", alpha=0.1),
    "stack": lambda: StackModule(2, 1, d_model=2, hidden_size=3, depth=1),
}
SERIES = {
    "mso": lambda: diagres.data.mso(20),
    "mackey_glass": lambda: diagres.data.mackey_glass(20, seed=1),
    "narma": lambda: torch.cat(diagres.data.narma(20, seed=1)),
    "delay_recall": lambda: diagres.data.delay_recall(20, seed=1)[0],
    "rossler": lambda: diagres.data.rossler(20, seed=1),
    "lorenz": lambda: diagres.data.lorenz(20, seed=1),
}


def outputs(model):
    dtype = next(t.dtype for t in model.state_dict().values() if t.is_floating_point())
    result = model(INPUTS[:2, :8].to(dtype))
    return (result[0] if isinstance(result, tuple) else result).detach()


def as_if_trained(rnn):
    """Move every parameter, since a constant that multiplies a zero would go unnoticed."""
    rng = np.random.default_rng(5)
    for parameter in rnn.parameters():
        parameter.detach().add_(torch.from_numpy(rng.uniform(-0.2, 0.2, parameter.shape)))
    return rnn


def recurrent_outputs(rnn):
    """Outputs and final states from a given state, of dense and of packed input."""
    x = INPUTS[:3, :9].to(rnn.origin.dtype)
    cells = rnn.num_layers * (1 + rnn.bidirectional)
    hx = torch.linspace(-2, 2, cells * 3 * rnn.hidden_size, dtype=x.dtype).view(cells, 3, -1)
    packed = torch.nn.utils.rnn.pack_sequence([x[0, :4], x[1], x[2, :1]], enforce_sorted=False)
    output, h_n = rnn(x if rnn.batch_first else x.transpose(0, 1), hx)
    packed_output, packed_h_n = rnn(packed, hx)
    return [tensor.detach() for tensor in (output, h_n, packed_output.data, packed_h_n)]


def loader(module):
    targets = LABELS if module.classifies else TARGETS
    return torch.utils.data.DataLoader(torch.utils.data.TensorDataset(INPUTS, targets), 2)


def parameters(function):
    """Each parameter as [name, kind, default], the default as text; None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_signatures():
    """Map "module:name" to its parameters, or to None for a property or a constant."""
    found = {}
    names = [info.name for info in pkgutil.walk_packages(diagres.__path__, "diagres.")]
    for path in ["diagres", *(name for name in names if "._" not in name)]:
        module = importlib.import_module(path)
        found |= {f"{path}:{name}": None for name in getattr(module, "__all__", [])}
        for name, value in vars(module).items():
            if name.startswith("_") or not callable(value) or value.__module__ != path:
                continue
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[f"{path}:{name}"] = None if is_error else parameters(value)
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    method = getattr(value, member)
                    signature = parameters(method) if inspect.isroutine(method) else None
                    found[f"{path}:{name}.{member}"] = signature
    return found
