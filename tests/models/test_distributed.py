import sys

from tests.helpers import run_python

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_several_processes_match_one(tmp_path):
    output = run_python(
        "-m", "tests.models.distributed_worker", tmp_path / "store", **LOOPBACK
    ).stdout
    assert output.count("fully_sharded") == 2


def test_torchrun_script():
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    output = run_python(*launcher, "scripts/fit_distributed.py", "--steps=20000", **LOOPBACK).stdout
    assert float(output.split()[-1]) < 1e-3
