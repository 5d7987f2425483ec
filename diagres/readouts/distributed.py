"""Combine statistics, decisions and failures across a `torch.distributed` process group.

Every function is a collective, and does nothing for ``group=None``.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from diagres.readouts.statistics import Factor, Moments, Statistics, merge

Group: TypeAlias = "dist.ProcessGroup | None"  # such as torch.distributed.group.WORLD
Value = TypeVar("Value")


def gather_objects(value: Value, group: Group) -> list[Value]:
    if group is None:
        return [value]
    if dist.get_rank(group) < 0:
        raise ValueError("group must include this process; call with group=None outside it")
    values = [value] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def gather_tensors(tensor: Tensor, group: Group) -> list[Tensor]:
    tensors = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
    dist.all_gather(tensors, tensor.contiguous(), group)
    return tensors


@contextmanager
def failing_together(group: Group) -> Iterator[None]:
    """If the block raises on one process, raise on all, so that none waits for it forever."""
    try:
        yield
    except Exception as error:
        gather_objects((isinstance(error, TypeError), str(error)), group)
        raise
    no_failure: tuple[bool, str] | None = None
    for rank, failure in enumerate(gather_objects(no_failure, group)):
        if failure is not None:
            raise (TypeError if failure[0] else ValueError)(f"on process {rank}: {failure[1]}")


def merge_across(
    local: Statistics | None, columns: int, device: torch.device, group: Group
) -> Statistics | None:
    """Return the statistics of all the processes' rows, the same on each."""
    if group is None:
        return local
    rows = len(local.root) if isinstance(local, Factor) else columns if local else 0
    shares = gather_objects((local.count if local else 0, rows, isinstance(local, Factor)), group)
    counts, heights, is_factor = zip(*shares, strict=True)
    if not sum(counts):
        return None

    def zeros(*shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=device)

    if any(is_factor):  # row 0 is the mean; the roots are padded to one height
        message = zeros(1 + max(heights), columns)
        if local:
            message[0], message[1 : 1 + rows] = local.mean, local.as_factor().root
        merged = None
        for count, height, part in zip(
            counts, heights, gather_tensors(message, group), strict=True
        ):
            merged = merge(merged, Factor(count, part[0], part[1 : 1 + height]) if count else None)
        return merged

    mean = local.mean * (local.count / sum(counts)) if local else zeros(columns)
    dist.all_reduce(mean, group=group)
    message = zeros(1 + columns, columns)
    if isinstance(local, Moments):
        gap = (local.mean - mean) * local.count**0.5
        message[0], message[1:] = local.magnitude + gap.square(), local.gram.addr(gap, gap)
    dist.all_reduce(message, group=group)
    return Moments(sum(counts), mean, message[1:], message[0])
