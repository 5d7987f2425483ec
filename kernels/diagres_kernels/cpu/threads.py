"""Run the shares of one kernel side by side.

torch's OpenMP threads spin for milliseconds after each of its operations. Threads of our own would
have to fight them for the cores, so a kernel borrows torch's wherever that is safe. It starts them
from compiled code: handing the GIL from one to the next would take longer than a middling scan.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from diagres_kernels import FIRST_PROCESS
from diagres_kernels.cpu import codegen, jit

# The share to do, and how many there are. Or, to do them all: OpenMP's entry, and its thread count.
Team = tuple[int, int, int, int]
ALONE: Team = (0, 1, 0, 0)

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# OpenMP's threads do not survive a fork, and it would wait for them forever.
_is_forked = os.getpid() != FIRST_PROCESS


def run(kernel: Callable[..., None], shares: int, *arguments: object) -> None:
    """Call ``kernel(team, *arguments)`` for each share. It must begin with `delegated`."""
    if shares == 1:
        kernel(ALONE, *arguments)
    elif not _is_forked and (parallel := _openmp()):
        kernel((0, shares, parallel, max(shares, torch.get_num_threads())), *arguments)
    else:
        _run_in_pool(
            [functools.partial(kernel, (i, shares, 0, 0), *arguments) for i in range(shares)]
        )


def kind() -> str:
    """Whose threads `run` uses."""
    return "torch's OpenMP threads" if not _is_forked and _openmp() else "a Python thread pool"


@jit.inline
def share_of(team: Team, count: int) -> tuple[int, int]:
    """Where this share of ``count`` things starts and stops."""
    return count * team[0] // team[1], count * (team[0] + 1) // team[1]


@intrinsic
def delegated(typing: codegen.Typing, team: types.UniTuple) -> codegen.Lowering:
    """If the team has OpenMP, have it call the calling kernel for each share, and return True."""

    def generate(
        context: codegen.Context,
        builder: codegen.Builder,
        signature: codegen.Signature,
        args: codegen.Values,
    ) -> ir.Value:
        _, _, entry, size = cgutils.unpack_tuple(builder, args[0])
        has_openmp = cgutils.is_not_null(builder, entry)
        with builder.if_then(has_openmp):
            arguments = context.call_conv.get_arguments(builder.function)
            job = cgutils.alloca_once_value(
                builder, cgutils.make_anonymous_struct(builder, arguments)
            )
            worker = _worker(
                builder.function, job.type, len(builder.function.args) - len(arguments)
            )
            parallel = ir.FunctionType(ir.VoidType(), [worker.type, job.type, _INT32, _INT32])
            builder.call(
                builder.inttoptr(entry, parallel.as_pointer()),
                [worker, job, builder.trunc(size, _INT32), _INT32(0)],
            )
        return has_openmp

    return types.boolean(team), generate


def _worker(kernel: ir.Function, job: ir.PointerType, results: int) -> ir.Function:
    """What each thread runs. OpenMP may give fewer than asked for, so each takes all that it can.

    The job holds the kernel's arguments, the team first. Its share counts those that are taken.
    """
    worker = ir.Function(
        kernel.module, ir.FunctionType(ir.VoidType(), [job]), f"{kernel.name}.team"
    )
    worker.linkage = "internal"
    start, take, work, end = (worker.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(start)
    unused = [builder.alloca(arg.type.pointee) for arg in kernel.args[:results]]
    taken, *slots = (
        cgutils.gep_inbounds(builder, worker.args[0], 0, i) for i in range(len(job.pointee))
    )
    shares, _, _, *arguments = map(builder.load, slots)
    builder.branch(take)

    builder.position_at_end(take)
    share = builder.atomic_rmw("add", taken, _INT64(1), "monotonic")
    builder.cbranch(builder.icmp_signed("<", share, shares), work, end)

    builder.position_at_end(work)
    builder.call(kernel, [*unused, share, shares, _INT64(0), _INT64(0), *arguments])
    builder.branch(take)

    builder.position_at_end(end)
    builder.ret_void()
    return worker


@functools.cache
def _openmp() -> int:
    """The address that opens a parallel region in torch's runtime; 0 if it has none."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def _run_in_pool(tasks: Sequence[Callable[[], None]]) -> None:
    futures = []
    try:
        for task in tasks[1:]:
            try:
                futures.append(_pool().submit(task))
            except RuntimeError:  # the interpreter is exiting and starts no more threads
                task()
        tasks[0]()
    finally:
        wait(futures)
    for future in futures:
        future.result()


# Numba's own thread pools abort either under concurrent callers or after a fork.
@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="diagres")


def _after_fork() -> None:
    global _is_forked
    _is_forked = True
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
