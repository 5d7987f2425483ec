"""Run tasks that release the GIL side by side.

torch's OpenMP threads spin for milliseconds after each of its operations. Threads of our own would
have to fight them for the cores, so the tasks borrow torch's wherever that is safe.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import torch

Task = Callable[[], None]
_Body = ctypes.CFUNCTYPE(None, ctypes.py_object)
_is_forked = False  # OpenMP's threads do not survive a fork, and it would wait for them forever


def run_together(tasks: Sequence[Task]) -> None:
    if len(tasks) == 1:
        tasks[0]()
    elif not _is_forked and (parallel := _openmp()) is not None:
        waiting, errors = list(tasks), list[BaseException]()
        parallel(_work, (waiting, errors), max(len(tasks), torch.get_num_threads()), 0)
        if errors:
            raise errors[0]
        if waiting:  # only Ctrl-C, on entry to a callback, which swallows it, leaves any
            raise KeyboardInterrupt
    else:
        _run_in_pool(tasks)


@_Body
def _work(shared: tuple[list[Task], list[BaseException]]) -> None:
    """OpenMP may give fewer threads than it was asked for, so each takes all that it can."""
    waiting, errors = shared
    try:
        while (task := _take(waiting)) is not None:
            task()
    except BaseException as error:
        errors.append(error)


def _take(waiting: list[Task]) -> Task | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """The entry to a parallel region in the runtime that torch is linked with, if it has one."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (_Body, ctypes.py_object, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


def _run_in_pool(tasks: Sequence[Task]) -> None:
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
