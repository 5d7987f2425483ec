"""Other libraries' scans with a real gate for every element, each in its own layout.

Each function takes gates and a drive, (batch, time, width), and returns the library's function and
its arguments. Conversions happen here, outside the timing, and each result is checked first.
"""

from collections.abc import Callable

from torch import Tensor

import diagres
from benchmarks.cpu.peers import check

Call = tuple[Callable[..., Tensor], list[Tensor]]


def accelerated_scan(gates: Tensor, x: Tensor) -> Call:
    """Its Triton kernel, which has time last."""
    if not x.is_cuda:
        raise NotImplementedError("needs a GPU")
    from accelerated_scan.scalar import scan

    arguments = [gates.mT.contiguous(), x.mT.contiguous()]
    check("accelerated-scan", scan(*arguments)[0].T, diagres.scan(gates[0], x[0]))
    return scan, arguments


def hgrn(gates: Tensor, x: Tensor) -> Call:
    """flash-linear-attention's recurrent HGRN, which takes the gates' logarithms."""
    if not x.is_cuda:
        raise NotImplementedError("needs a GPU")
    from fla.ops.hgrn import fused_recurrent_hgrn

    arguments = [x, gates.log()]
    check("HGRN", fused_recurrent_hgrn(*arguments)[0][0], diagres.scan(gates[0], x[0]))
    return lambda *operands: fused_recurrent_hgrn(*operands)[0], arguments


PEERS = {"accelerated-scan": accelerated_scan, "flash-linear-attention": hgrn}
