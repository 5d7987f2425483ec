"""A disk cache for compiled kernels, which can fail only by missing.

Numba's own keys on one source file, raises on a damaged entry, and has an index that can name
another signature's code. Here each entry is one checksummed file, named by all that it depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import CPUCodegen
from numba.core.serialize import dumps

from diagres_kernels.cpu.simd import VECTOR_BYTES

_CHECKSUM_BYTES = 32


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(function)
        if not hasattr(self, "_cache_file"):
            raise AttributeError("Numba no longer keeps its entries in _cache_file")
        self._cache_file = _Entries(Path(self.cache_path), function)

    def _index_key(self, signature: object, codegen: CPUCodegen) -> object:
        # An entry's name already covers the source. Numba would add a pickle of the closure, which
        # differs from one process to the next.
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: object, context: object) -> object:
        # The base class first refreshes the compiler, which imports all of Numba's NumPy support.
        # These kernels use none of it, and it would take half of a short script's time.
        with contextlib.suppress(Exception):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Entries:
    def __init__(self, directory: Path, function: Callable[..., None]) -> None:
        self._directory = directory
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._prefix = f"{self._name}-{_sources()}-"

    def load(self, key: object) -> object:
        path = self._path(key)
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(payload) if checksum == _checksum(path, payload) else None

    def save(self, key: object, compiled: object) -> None:
        path, payload = self._path(key), dumps(compiled)
        temporary = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            temporary.write_bytes(_checksum(path, payload) + payload)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
        for entry in self._directory.glob(f"{self._name}-*.nb?"):
            if not entry.name.startswith(self._prefix):
                entry.unlink(missing_ok=True)

    def flush(self) -> None:
        for entry in self._directory.glob(f"{self._name}-*.nbc"):
            entry.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        """The key holds the signature and the processor."""
        build = (key, VECTOR_BYTES, numba.__version__, llvmlite.__version__)
        digest = hashlib.sha256(repr(build).encode())
        return self._directory / f"{self._prefix}{digest.hexdigest()[:24]}.nbc"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@functools.cache
def _sources() -> str:
    """A digest of every file that a kernel may inline."""
    here = Path(__file__).parent
    files = [*sorted(here.rglob("*.py")), here.parent / "cells.py", here.parent / "free_run.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]
