"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import BinaryIO


def write_atomically(path: Path, content: bytes) -> None:
    """An interrupted write leaves the old file whole. A new one keeps the old mode and owner."""
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(content)
        return
    path = path.resolve()  # write through a symbolic link, not over it
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the directory {path.parent} does not exist")
    _remove_abandoned(path.parent)
    temporary = path.with_name(f".diagres-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # some file systems have no locks
                _lock(file)
            if path.is_file():
                _copy_owner_and_mode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            os.replace(temporary, path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _copy_owner_and_mode(source: Path, target: Path) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # only root may give a file away
            os.chown(target, source.stat().st_uid, source.stat().st_gid)
    shutil.copymode(source, target)


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":  # which refuses to remove an open file anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(directory: Path) -> None:
    """A writer locks its file before the first byte, and a killed one's lock is released."""
    for leftover in directory.glob(f".diagres-{'[0-9a-f]' * 16}.tmp"):
        with contextlib.suppress(OSError):
            if leftover.is_file() and leftover.stat().st_size:
                with leftover.open("rb") as file:
                    _lock(file)
                leftover.unlink()
