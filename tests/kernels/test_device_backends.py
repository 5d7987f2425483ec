"""The contract of the torch and Triton backends, called directly."""

import pytest
import torch

from diagres_kernels import chunked, portable, reference
from tests.backends import hasten_interpreter
from tests.helpers import assert_near
from tests.kernels import cases

# (runs, steps, columns, warps) and the steps in a chunk. Tiny tiles reach every loop in few steps.
CUTS = {
    "one run": ((1, 2, 4, 1), None),
    "one run, split": ((1, 2, 4, 1), 4),
    "four runs": ((4, 2, 4, 1), None),
    "two runs, split": ((2, 2, 4, 1), 4),
}


@pytest.fixture(params=["torch", *CUTS])
def kernels(request, monkeypatch):
    if request.param == "torch":
        yield portable
        return
    pytest.importorskip("triton")
    from diagres_kernels.gpu import launch, plan

    if not launch.INTERPRETED:
        pytest.skip("on a GPU, `diagres check` makes these comparisons with the real tiles")
    hasten_interpreter(monkeypatch)
    fresh = launch.allocate
    monkeypatch.setattr(launch, "allocate", lambda *args: fresh(*args).fill_(torch.nan))
    monkeypatch.setattr(plan, "DEEP", plan.Tile(2, 2, 4, 1))
    tile, chunk_steps = CUTS[request.param]
    with launch.forced(plan.Tile(*tile), chunk_steps):
        yield launch


@pytest.mark.parametrize(
    ("shape", "eigenvalue_shape", "is_complex", "reverse", "has_initial"),
    [
        ((2, 11, 3), (2, 11, 3), False, False, True),
        ((1, 12, 3), (1, 12, 3), True, True, True),
        ((2, 9, 2), (1, 9, 1), True, False, False),
        ((1, 9, 3), (1, 9, 1), False, True, False),
        ((2, 9, 2), (2, 1, 2), True, False, True),
        ((1, 5, 3), (1, 1, 1), False, True, True),
        ((2, 2, 5, 1), (1, 2, 5, 1), False, False, True),
        ((1, 1, 2), (1, 1, 1), True, False, True),
    ],
)
def test_per_step_states_and_gradients(
    kernels, shape, eigenvalue_shape, is_complex, reverse, has_initial
):
    problem = cases.per_step_problem(shape, eigenvalue_shape, is_complex, torch.float64)
    eigenvalues, x, initial, pairs = problem
    initial = initial if has_initial else None
    arguments = (eigenvalues, x, initial, pairs, reverse, torch.randn_like(x))
    found = cases.per_step_results(kernels, *arguments)
    for pair in zip(found, cases.per_step_answers(*arguments), strict=True):
        assert_near(*pair, 1e-14)


def test_the_adjoint_alone(kernels):
    eigenvalues, grad, _, pairs = cases.per_step_problem((1, 9, 2), (1, 9, 2), True)
    adjoint, products = kernels.adjoint_per_step(eigenvalues, grad, None, None, pairs, False)
    assert products is None
    assert_near(
        adjoint, cases.per_step_answers(eigenvalues, grad, None, pairs, False, grad)[1], 1e-6
    )


def test_half_precision_is_rounded_once(kernels):
    gates, x, initial, _ = cases.per_step_problem((1, 17, 3), (1, 17, 3), False)
    states = kernels.scan_per_step(gates.bfloat16(), x.half(), initial, 0, False, torch.float16)
    expected = reference.scan(gates.bfloat16().double(), x.half().double(), initial.double())
    assert torch.equal(states, expected.half())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in the interpreter
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_what_is_not_finite_spreads_as_in_the_loop(kernels, poison):
    gates, x, _, _ = cases.per_step_problem((2, 10, 4), (2, 10, 4), False)
    gates[0, 0, 0] = poison  # which meets a zero state
    gates[1, 6, 2] = poison
    x[0, 2, 3] = poison
    gates[0, 4, 3] = 0  # which must not wipe it out
    states = kernels.scan_per_step(gates, x, None, 0, False, torch.float32)
    assert torch.equal(states.isfinite(), reference.scan(gates, x).isfinite())

    fixed = torch.tensor([poison, 0.5, 0.5, 0.5])
    states = kernels.scan(fixed, x[:1], None, None, 0, False)
    assert torch.equal(states.isfinite(), reference.scan(fixed, x[:1]).isfinite())


def well_formed_calls(kernels):
    """For each launcher: the function, and its arguments by name."""
    common = {"eigenvalues": torch.ones(4), "x": torch.ones(2, 3, 2), "weight": torch.ones(2, 4)}
    common |= {"initial": torch.ones(2, 4), "pairs": 1}
    full = torch.ones(2, 3, 4)
    lengths = {"lengths": torch.tensor([3, 3])}
    back = {"eigenvalues": torch.ones(4), "x": full, "partner": full, "pairs": 1, "reverse": True}
    steps = {"eigenvalues": full, "initial": torch.ones(2, 4), "pairs": 2, "reverse": False}
    probes = {"probes": torch.ones(2, 3, 1)}
    readout = {"readout": torch.ones(4, 1)}
    yield kernels.scan, common | {"reverse": False}
    yield kernels.adjoint, back
    yield kernels.scan_per_step, steps | {"x": full, "dtype": torch.float32}
    yield kernels.adjoint_per_step, steps | {"grad": full, "states": full}
    if kernels is portable:
        yield chunked.probe, {"backend": portable} | common | lengths | probes
        yield chunked.read_out, {"backend": portable} | common | lengths | readout
        return
    yield kernels.probe, common | lengths | probes
    yield kernels.read_out, common | lengths | readout
    yield kernels.adjoint_sums, back | probes
    layers = {"eigenvalues": torch.ones(3, 4), "weights": torch.ones(3, 2, 4), "initial": full}
    yield (
        kernels.cascade,
        layers | lengths | {"x": common["x"], "pairs": [1] * 3, "coupling": 1, "leak": 1},
    )


@pytest.mark.parametrize("kernels", ["torch", "one run"], indirect=True)
def test_a_tensor_that_is_too_long_or_of_another_type_is_refused(kernels):
    for function, arguments in well_formed_calls(kernels):
        function(**arguments)
        for name, tensor in arguments.items():
            if not torch.is_tensor(tensor):
                continue
            with pytest.raises(ValueError, match="must"):
                function(**arguments | {name: torch.cat([tensor, tensor])})
            if name in ("weight", "weights", "initial", "partner", "states", "readout"):
                with pytest.raises(TypeError, match=name.removesuffix("s")):
                    function(**arguments | {name: tensor.double()})
