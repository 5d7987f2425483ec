"""`diagres check` reaches every kernel, and reports a fault planted in any of them."""

import functools
import itertools

import pytest
import torch

from diagres.layers._check_cases import CELL_CASES
from diagres.ops import backends, selfcheck
from tests.backends import hasten_interpreter

CPU = torch.device("cpu")
FUNCTIONS = ["scan", "adjoint", "scan_per_step", "adjoint_per_step", "probe", "read_out", "cascade"]

# Each variant of the Triton kernel, by the arguments of its launch.
VARIANTS = {
    "one warp": lambda a: a["LOG_RUNS"] == 0,
    "narrow": lambda a: a["LOG_RUNS"] > 0 and a["num_warps"] == 1,
    "four warps": lambda a: a["num_warps"] == 4 and a["source"] is not a["states"],
    "summaries": lambda a: a["summaries"] is not None,
    "carries": lambda a: a["squarings"] > 0,
    "per-step summaries": lambda a: a["chunk_factors"] is not None,
    "aligned": lambda a: a["WIDTH"] % 4 == 0,
    "odd": lambda a: a["WIDTH"] % 2 == 1,
    "float64": lambda a: a["IS_DOUBLE"],
    "float16": lambda a: a["states"] is not None and a["states"].dtype == torch.float16,
    "bfloat16": lambda a: a["states"] is not None and a["states"].dtype == torch.bfloat16,
    "projection": lambda a: a["INPUTS"] and a["states"] is not None,
    "adjoint": lambda a: a["partner"] is not None and not a["PROBES"],
    "adjoint sums": lambda a: a["partner"] is not None and a["PROBES"],
    "probe": lambda a: a["partner"] is None and a["PROBES"],
    "readout": lambda a: a["OUTPUTS"],
    "cascade": lambda a: a["lower"] is not None,
    "real steps": lambda a: a["KIND"] == "real",
    "complex steps": lambda a: a["KIND"] == "complex",
    "shared steps": lambda a: a["EIGENVALUE_WIDTH"] < a["WIDTH"],
    "per-step gradient": lambda a: a["products"] is not None,
}


@pytest.fixture
def launch(monkeypatch):
    pytest.importorskip("triton")
    from diagres_kernels.gpu import launch

    if not launch.INTERPRETED:
        pytest.skip("plants faults in the interpreter")
    hasten_interpreter(monkeypatch)
    return launch


def test_a_fault_in_each_triton_variant_is_reported(launch, monkeypatch, capsys):
    dispatch = launch.dispatch
    reached_by = {}

    def watched(programs, arguments):
        for name, matches in VARIANTS.items():
            if matches(arguments):
                reached_by.setdefault(name, trial)
        dispatch(programs, arguments)

    def faulty(programs, arguments):
        if VARIANTS[variant](arguments):
            arguments = arguments | {"eigenvalues": 0.9 * arguments["eigenvalues"]}
        dispatch(programs, arguments)

    monkeypatch.setattr(launch, "dispatch", watched)
    for trial in selfcheck._trials("triton", CPU):
        assert selfcheck._report_trials("triton", CPU, [trial]), capsys.readouterr().out
    assert set(reached_by) == set(VARIANTS)

    monkeypatch.setattr(launch, "dispatch", faulty)
    for variant, trial in reached_by.items():
        assert not selfcheck._report_trials("triton", CPU, [trial]), variant
        assert "MISMATCH" in capsys.readouterr().out


def test_on_a_card_every_case_meets_every_tile(launch, monkeypatch):
    monkeypatch.setattr(backends.load("triton", CPU), "INTERPRETED", False)
    monkeypatch.setattr(backends, "_failure", lambda *_: None)
    trials = selfcheck._trials("triton", torch.device("cuda"))
    names = [case.name for case in selfcheck.CASES]
    tiles = ["as planned", "one warp", "four warps", "one warp, split", "narrow, split"]
    assert {(t.case.name, t.setting.name) for t in trials} == set(itertools.product(names, tiles))


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize("factor", [0.99, torch.nan])
def test_a_fault_in_each_other_kernel_is_reported(backend, factor, monkeypatch, capsys):
    monkeypatch.setattr(selfcheck, "SHAPES", [(3, 9, 5)])
    trials = [trial for trial in selfcheck._trials(backend, CPU) if trial.dtype == torch.float32]
    assert selfcheck._report_trials(backend, CPU, trials), capsys.readouterr().out
    kernels = backends.load(backend, CPU)
    for name in filter(functools.partial(hasattr, kernels), FUNCTIONS):
        right = getattr(kernels, name)
        with monkeypatch.context() as patch:
            patch.setattr(kernels, name, lambda v, *rest, right=right: right(factor * v, *rest))
            assert not selfcheck._report_trials(backend, CPU, trials), name
        assert "MISMATCH" in capsys.readouterr().out


@pytest.mark.parametrize("backend", ["cpu", "triton"])
@pytest.mark.parametrize("name", ["bank", "bank_backward", "mixture", "mixture_backward"])
def test_a_fault_in_each_cell_kernel_is_reported(backend, name, request, monkeypatch, capsys):
    if backend == "triton":
        request.getfixturevalue("launch")
    kernels = backends.load(backend, CPU).cells
    small = [case._replace(shape=(1, 5, 4)) for case in CELL_CASES]
    trials = selfcheck._trials(backend, CPU, small)
    assert selfcheck._report_trials(backend, CPU, trials), capsys.readouterr().out
    right, drive = getattr(kernels, name), 2 if name.startswith("bank") else 0

    def faulty(*arguments):
        right(*arguments[:drive], 0.9 * arguments[drive], *arguments[drive + 1 :])

    monkeypatch.setattr(kernels, name, faulty)
    assert not selfcheck._report_trials(backend, CPU, trials)
    assert capsys.readouterr().out.count("MISMATCH") == 2
