"""Keep torch's global shortcuts out of arithmetic that cannot afford them."""

import contextlib
from collections.abc import Iterator

import torch


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if device.type == "meta":  # which autocast refuses
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextlib.contextmanager
def exact(device: torch.device) -> Iterator[None]:
    """No graph, and no autocast: a closed-form fit cannot recover from rounded features."""
    with torch.no_grad(), without_autocast(device):
        yield
