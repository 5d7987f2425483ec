"""The command for whoever has a card, run small on the CPU."""

import torch

from benchmarks import throughput
from benchmarks.gpu import gated_peers
from tests.helpers import run_python


def test_the_report_is_one_page_with_a_plot_and_the_versions(tmp_path):
    command = ["-m", "benchmarks.gpu.report", "--device", "cpu", "--output", tmp_path]
    run_python(*command, TRITON_INTERPRET=None, CUDA_VISIBLE_DEVICES="")
    page = (tmp_path / "report.md").read_text("utf-8")
    assert "The check passed, the tests passed and the sweep passed." in page
    assert f"torch {torch.__version__}" in page
    assert "| per-step | diagres |" in page
    assert "(throughput_cpu.png)" in page
    assert (tmp_path / "throughput_cpu.png").exists()


def test_a_peer_that_crashes_is_a_row(monkeypatch):
    monkeypatch.setitem(gated_peers.PEERS, "accelerated-scan", lambda *_: 1 / 0)
    row = throughput.measure("per-step", "accelerated-scan", (1, 4, 2), "cpu", False, 1.0)
    assert row == {"skipped": "FAILED with ZeroDivisionError: division by zero"}
