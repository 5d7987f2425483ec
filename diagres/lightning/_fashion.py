"""Fashion-MNIST as sequences of pixels."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from diagres.lightning.classes import ClassificationData

_UNSIGNED_BYTES = b"\0\0\x08"  # how an IDX file of them starts; its rank and its sizes follow
_VALIDATION_SHARE = 0.02  # 1200 images, which a slow network scores in a few seconds


class FashionMnistData(ClassificationData):
    """Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), a pixel a step: ten classes in 784 steps.

    Args:
        path: the folder of the four usual files, such as ``train-images-idx3-ubyte.gz``, compressed
            or not. The default is where Debian's ``dataset-fashion-mnist`` puts them.
        batch_size: cases in a batch.
        num_workers: processes that load batches.

    Examples:
        >>> FashionMnistData("no such folder")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        FileNotFoundError: ...install Debian's dataset-fashion-mnist...
    """

    def __init__(
        self,
        path: str = "/usr/share/datasets/fashion-mnist",
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        def part(name: str) -> tuple[np.ndarray, np.ndarray]:
            images = _read_idx(Path(path, f"{name}-images-idx3-ubyte"), 3)
            labels = _read_idx(Path(path, f"{name}-labels-idx1-ubyte"), 1)
            return images.reshape(len(images), -1, 1).astype(np.float32), labels

        fractions = (_VALIDATION_SHARE, 0.0)
        super().__init__(*part("train"), part("t10k"), fractions, batch_size, num_workers)


def _read_idx(path: Path, rank: int) -> np.ndarray:
    content = _contents(path)
    header = struct.Struct(f">3sB{rank}I")
    if len(content) >= header.size:
        kind, found_rank, *shape = header.unpack_from(content)
        is_whole = len(content) == header.size + math.prod(shape)
        if kind == _UNSIGNED_BYTES and found_rank == rank and is_whole:
            return np.frombuffer(content, np.uint8, offset=header.size).reshape(shape)
    raise ValueError(f"{path} is truncated, or is not an IDX file of bytes with {rank} dimensions")


def _contents(path: Path) -> bytes:
    compressed = path.with_suffix(".gz")
    if path.is_file():
        return path.read_bytes()
    if not compressed.is_file():
        raise FileNotFoundError(
            f"{path.parent} holds no {compressed.name}; install Debian's dataset-fashion-mnist, "
            "or give the folder of the Fashion-MNIST files as path"
        )
    try:
        return gzip.decompress(compressed.read_bytes())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{compressed} is truncated or damaged: {error}") from None
