"""What a fit asks of a device, counted on tensors that hold no numbers."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from diagres.readouts.statistics import Moments


class Products(TorchDispatchMode):
    """Records the floating-point operations of each matrix product."""

    def __init__(self):
        super().__init__()
        self.flops = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("mm", "addmm", "addmm_"):
            left, right = args[-2:]
            self.flops.append(2 * left.numel() * right.shape[1])
        return op(*args, **kwargs or {})


def test_a_gram_matrix_costs_little_more_than_its_triangle():
    steps = 1_000_000
    features = torch.empty(steps, 1024, device="meta")
    targets = torch.empty(steps, 1, dtype=torch.float64, device="meta")
    with Products() as products:
        Moments.from_rows(features, targets)
    assert steps * 1025**2 < sum(products.flops) <= 1.2e12
    assert len(products.flops) <= 10
