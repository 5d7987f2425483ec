"""Fit one long series that is split in time across processes.

    torchrun --nproc-per-node 2 scripts/fit_distributed.py

Each process makes its own piece; with real data it would open its piece of a memory-mapped file.
"""

import argparse
import os

import torch
import torch.distributed as dist

import diagres

WASHOUT = 300
TEST_STEPS = 1000


def signal(start: int, stop: int) -> torch.Tensor:
    time = torch.arange(start, stop, dtype=torch.float64)
    return torch.sin(0.2 * time) + torch.sin(0.331 * time) + torch.sin(0.42 * time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=2_000_000)
    parser.add_argument("--units", type=int, default=256)
    options = parser.parse_args()

    device = f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu"
    if device != "cpu":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo" if device == "cpu" else "nccl")
    rank = dist.get_rank()
    processes = dist.get_world_size()
    start = options.steps * rank // processes
    stop = options.steps * (rank + 1) // processes
    piece = signal(start, stop + 1)  # one more, as the target of the last step

    reservoir = diagres.DiagonalReservoir(1, options.units, seed=0, device=device)
    model = diagres.ESN(reservoir, 1)
    model.fit(
        piece[:-1], piece[1:], WASHOUT, group=dist.group.WORLD, split="time", progress=rank == 0
    )
    if rank == 0:
        test = signal(options.steps, options.steps + TEST_STEPS + 1)
        predictions = model.predict(test[:-1])
        error = diagres.analysis.nrmse(predictions[WASHOUT:], test[WASHOUT + 1 :])
        print(f"{options.steps} steps on {processes} processes: test NRMSE {error:.1e}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
