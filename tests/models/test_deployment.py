import onnxruntime
import pytest
import torch
from torch import nn

import diagres
from diagres import ESN, DiagonalReservoir, SequenceClassifier
from tests.helpers import IS_OLDEST_TORCH, assert_near
from tests.models.test_layer import compiles

SERIES = diagres.data.mso(400, 3).float()


def fitted(reservoir, **options):
    return ESN(reservoir, 1, alpha=1e-2, **options).fit(SERIES[:-1], SERIES[1:], 50)


def classifier():
    return SequenceClassifier(DiagonalReservoir(1, 9), 2).fit(torch.randn(10, 30, 1), [0, 1] * 5)


MODELS = {
    "layer": lambda: nn.Sequential(diagres.ReservoirLayer(1, 9, bidirectional=True), nn.GELU()),
    "rnn": lambda: diagres.ReservoirRNN(1, 10, batch_first=True),
    "gated": lambda: diagres.GatedRNN(1, 10, batch_first=True, bidirectional=True),
    "mixed": lambda: fitted(
        DiagonalReservoir(1, 17, bias=True), features="mixed", standardize=True
    ),
    "feedback": lambda: fitted(DiagonalReservoir(2, 17, input_scaling=[1, 0.1]), feedback=True),
    "dense": lambda: fitted(diagres.DenseReservoir(1, 8)),
    "classifier": classifier,
}


@compiles
@pytest.mark.parametrize("name", MODELS)
def test_onnx_with_another_batch_and_length(name, tmp_path):
    if IS_OLDEST_TORCH and name in ("mixed", "feedback", "classifier"):
        pytest.skip("torch 2.9's exporter cannot write this model")
    model, path, x = MODELS[name]().eval(), tmp_path / "model.onnx", torch.randn(3, 20, 1)
    shapes = ({0: "batch", 1: "time"},)
    torch.onnx.export(model, (torch.randn(2, 7, 1),), path, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    found, expected = session.run(None, {session.get_inputs()[0].name: x.numpy()}), model(x)
    for pair in zip(found, expected if isinstance(expected, tuple) else [expected], strict=True):
        assert_near(*pair, 1e-4)


@compiles
def test_the_classifier_exports_and_compiles():
    model, x = classifier(), torch.randn(2, 19, 1)
    shapes = ({1: torch.export.Dim("time")},)
    exported = torch.export.export(model, (torch.randn(2, 7, 1),), dynamic_shapes=shapes)
    assert_near(exported.module()(x), model(x), 1e-6)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_near(compiled(x, torch.tensor([19, 4])), model(x, [19, 4]), 1e-6)
    with pytest.raises(ValueError, match="number 1 has none"):
        compiled(x, torch.tensor([19, 0]))
