"""A residual stack of reservoir layers, trained by gradient descent."""

from typing import Any

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres.layers import ReservoirLayer
from diagres.lightning.base import GradientModule
from diagres.ops.lengths import valid_steps


class StackModule(GradientModule):
    """An encoder, ``depth`` blocks of (norm, `ReservoirLayer`, gated unit), and a decoder.

    Args:
        input_size: features at each step.
        output_size: outputs at each step, or the number of classes.
        d_model: the width between blocks.
        hidden_size: reservoir units in each block.
        depth: the number of blocks.
        task: "regression" at each step, or "classification" from the mean over time.
        trainable: also learn the reservoirs.
        bidirectional: let each step see the future too.
        washout: steps at the start of each sequence that are not scored.
        learning_rate: of AdamW.
        weight_decay: applied to matrices outside the reservoirs.

    Examples:
        >>> StackModule(3, 2)(torch.ones(4, 10, 3)).shape
        torch.Size([4, 10, 2])
    """

    def __init__(
        self,
        input_size: int,
        output_size: int,
        d_model: int = 32,
        hidden_size: int = 64,
        depth: int = 2,
        task: str = "regression",
        trainable: bool = True,
        bidirectional: bool = False,
        washout: int = 0,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
    ) -> None:
        super().__init__(output_size, task, washout)
        self.save_hyperparameters()
        blocks = range(_checks.integer("depth", depth))
        self.encoder = nn.Linear(input_size, d_model)
        self.norms = nn.ModuleList(nn.LayerNorm(d_model) for _ in blocks)
        self.layers = nn.ModuleList(
            ReservoirLayer(d_model, hidden_size, trainable, bidirectional) for _ in blocks
        )
        self.gates = nn.ModuleList(
            nn.Sequential(nn.Linear(d_model, 2 * d_model), nn.GLU()) for _ in blocks
        )
        self.decoder = nn.Linear(d_model, output_size)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        batch, steps, _ = inputs.shape
        counts = torch.full((batch,), steps) if lengths is None else lengths
        valid = valid_steps(counts.to(inputs.device), steps)[..., None]
        x = self.encoder(inputs.to(self.encoder.weight.dtype).masked_fill(~valid, 0))
        for norm, layer, gate in zip(self.norms, self.layers, self.gates, strict=True):
            x = x + gate(layer(norm(x), lengths))
        return self.decoder((x * valid).sum(1) / valid.sum(1) if self.classifies else x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        decayed: list[Tensor] = []
        free: list[Tensor] = []  # decay on a reservoir's parameters would shorten its memory
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                (decayed if parameter.ndim > 1 and "reservoir" not in name else free).append(
                    parameter
                )
        groups: list[dict[str, Any]] = [{"params": decayed}, {"params": free, "weight_decay": 0.0}]
        return torch.optim.AdamW(
            groups, self.hparams["learning_rate"], weight_decay=self.hparams["weight_decay"]
        )
