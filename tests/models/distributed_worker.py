"""Runs on three gloo processes, or two of them. Every assertion must hold on each."""

import copy
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from diagres import (
    ESN,
    CascadeReservoir,
    DiagonalReservoir,
    GatedRNN,
    ReservoirLayer,
    ReservoirRNN,
    SequenceClassifier,
)
from tests.helpers import DOUBLE, assert_near, noise


def build(seed=0, **options):
    inputs = 1 + options.get("feedback", False)
    return ESN(
        DiagonalReservoir(inputs, 12, spectral_radius=0.99, bias=True, seed=seed, **DOUBLE),
        1,
        **options,
    )


def shares_of_sequences(rank, group):
    inputs, targets = ([noise(n, 1, seed=n + s) + n / 50 for n in (90, 14, 150)] for s in (0, 1))
    for options in [
        {"alpha": 0.1},
        {"alpha": 1e-15},
        {"solver": "qr"},
        {"alpha": 0.1, "standardize": True},
        {"features": "tanh", "alpha": [0.1, 9]},
    ]:
        for cut in (0, 1, 2):
            own = slice(cut) if rank == 0 else slice(cut, None)
            validation = (noise(50, 1), noise(50, 1, seed=1))
            expected = build(**options).fit(inputs, targets, 10, validation=validation)
            model = build(**options).fit(
                inputs[own], targets[own], 10, None, validation if rank else None, group=group
            )
            assert_near(model.readout.weight, expected.readout.weight, 1e-7)
            if "standardize" in options:
                continue
            late = build(**options)
            late.partial_fit(inputs[own], targets[own], washout=10, solve=False)
            late.solve(validation, 10, group=group)
            assert_near(late.readout.weight, expected.readout.weight, 1e-7)


def pieces_in_time(rank, group):
    inputs, targets = noise(300, 1), noise(300, 1, seed=1)
    for options in [
        {},
        {"features": "tanh"},
        {"feedback": True, "readout_previous": True},
        {"standardize": True},
    ]:
        for cuts in [(0, 9), (1, 2), (15, 40), (200, 200), (150, 300)]:
            own = slice(*(0, *cuts, 300)[rank : rank + 2])
            model = build(alpha=0.1, **options).fit(
                inputs[own], targets[own], 30, group=group, split="time"
            )
            assert_near(
                model.readout.weight,
                build(alpha=0.1, **options).fit(inputs, targets, 30).readout.weight,
                1e-8,
            )


def failures(rank, group):
    good = noise(50, 1)
    model = build().fit(good, good, group=group)
    before = model.readout.weight
    for bad, message in [
        (good / 0, "finite"),
        (good.expand(50, 2), "shape"),
        (1e200 * good, "too large"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(bad if rank else good, good, group=group)
    assert model.readout.weight is before
    with pytest.raises(ValueError, match="same model"):
        build(seed=rank).fit(good, good, group=group)
    for other in [
        build(features="tanh", gain=1 + rank),
        build(standardize=bool(rank)),
        ESN(CascadeReservoir(1, 5, coupling=rank, seed=0), 1),
    ]:
        with pytest.raises(ValueError, match="same model"):
            other.fit(good, good, group=group)
    classifier = SequenceClassifier(DiagonalReservoir(1, 4, seed=rank), 2)
    with pytest.raises(ValueError, match="same model"):
        classifier.partial_fit([good, -good], [0, 1], solve=False).solve(group=group)


def data_parallel_layer(rank, group):
    for trainable in (True, False):
        layer, x = ReservoirLayer(3, 8, trainable, seed=rank, **DOUBLE), noise(2, 4, 9, 3)
        parallel = torch.nn.parallel.DistributedDataParallel(layer, process_group=group)
        single = copy.deepcopy(layer)
        parallel(x[rank]).square().mean().backward()
        single(x.flatten(0, 1)).square().mean().backward()
        for ours, expected in zip(layer.parameters(), single.parameters(), strict=True):
            if ours.requires_grad:
                assert_near(ours.grad, expected.grad, 1e-12)


def fully_sharded(rank, group):
    """Widths of 1 and 3 leave a process with empty shards."""
    mesh, x = DeviceMesh.from_group(group, "cpu"), noise(2, 4, 9, 3).float()
    for width in (1, 3, 16):
        for model in [
            ReservoirLayer(3, width, bidirectional=True, seed=0),
            ReservoirLayer(3, width, trainable=False, seed=0),
            GatedRNN(3, width, 2, batch_first=True, seed=0),
            ReservoirRNN(3, width, 2, batch_first=True, seed=0),
        ]:
            single = copy.deepcopy(model)
            if width == 3 and isinstance(model, ReservoirLayer):
                fully_shard(model.reservoir, mesh=mesh)
            fully_shard(model, mesh=mesh)
            for run, data in ((model, x[rank]), (single, x.flatten(0, 1))):
                y = run(data)
                (y[0] if isinstance(y, tuple) else y).square().mean().backward()
            for ours, expected in zip(model.parameters(), single.parameters(), strict=True):
                if expected.grad is not None:
                    assert_near(ours.grad.full_tensor(), expected.grad, 1e-4)
            model.reset_parameters()

    narrow, long = MixedPrecisionPolicy(torch.bfloat16), noise(1, 8000, 32).float()
    wide = MixedPrecisionPolicy(torch.float32, output_dtype=torch.bfloat16)
    for seed, keeps_spectrum in [(0, False), (1, False), (0, True)]:
        layer = ReservoirLayer(32, 256, seed=seed)
        expected = layer(long)
        if keeps_spectrum:
            fully_shard(layer.reservoir, mesh=mesh, mp_policy=wide)
        found = fully_shard(layer, mesh=mesh, mp_policy=narrow)(long).float()
        assert found.abs().max() < 1.5 * expected.abs().max()
        if keeps_spectrum:
            assert_near(found, expected, 0.02)


def main(rank, store):
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=120), 3, rank)
    pieces_in_time(rank, dist.group.WORLD)  # only the third piece enters with a decayed carry
    pair = dist.new_group([0, 1])
    if rank == 2:
        with pytest.raises(ValueError, match="must include this process"):
            build().fit(noise(9), noise(9), group=pair)
    for check in (
        (shares_of_sequences, failures, data_parallel_layer, fully_sharded) if rank < 2 else ()
    ):
        check(rank, pair)
        print(rank, check.__name__, flush=True)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.spawn(main, (sys.argv[1],), nprocs=3)
