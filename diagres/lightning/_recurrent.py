"""A recurrent network and a linear head, trained by gradient descent."""

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres.layers import GatedRNN, ReservoirRNN
from diagres.lightning.base import GradientModule
from diagres.ops.lengths import valid_steps
from diagres_kernels.layout import last_valid

_CELLS = {"gated": GatedRNN, "reservoir": ReservoirRNN, "gru": nn.GRU}


class RecurrentModule(GradientModule):
    """`GatedRNN`, `ReservoirRNN` or, to compare them with, `nn.GRU`; then a linear head.

    Args:
        input_size: features at each step.
        output_size: outputs at each step, or the number of classes.
        cell: "gated", "reservoir" or "gru".
        hidden_size: the width of each layer.
        num_layers: recurrent layers.
        task: "regression" at each step, or "classification" from the last state.
        washout: steps at the start of each sequence that are not scored.
        learning_rate: of AdamW.
        weight_decay: of AdamW.

    Examples:
        >>> RecurrentModule(3, 2, task="classification")(torch.ones(4, 10, 3)).shape
        torch.Size([4, 2])
    """

    def __init__(
        self,
        input_size: int,
        output_size: int,
        cell: str = "gated",
        hidden_size: int = 64,
        num_layers: int = 2,
        task: str = "regression",
        washout: int = 0,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
    ) -> None:
        super().__init__(output_size, task, washout)
        self.save_hyperparameters()
        build = _CELLS[_checks.choice("cell", cell, tuple(_CELLS))]
        self.rnn = build(input_size, hidden_size, num_layers, batch_first=True)
        self.head = nn.Linear(hidden_size, output_size)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = inputs.to(self.head.weight.dtype)
        if lengths is not None:  # padding comes last, but a NaN in it would reach the gradients
            x = x.masked_fill(~valid_steps(lengths.to(x.device), x.shape[1])[..., None], 0)
        states, _ = self.rnn(x)
        if self.classifies:
            states = last_valid(states, torch.zeros_like(states[:, 0]), lengths)
        return self.head(states)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
        return torch.optim.AdamW(self.parameters(), rate, weight_decay=decay)
