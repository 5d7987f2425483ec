"""`ReservoirRNN` beside `nn.GRU` and `nn.LSTM`, all trained by the same code.

python -m benchmarks.cpu.rnn [step mnist1d adding] [--models ReservoirRNN GRU] [--threads 2]
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

import diagres
from benchmarks.timing import compare, hardware

MODELS: dict[str, type[nn.Module]] = {
    "ReservoirRNN": diagres.ReservoirRNN,
    "GRU": nn.GRU,
    "LSTM": nn.LSTM,
}
ADDING_STEPS, ADDING_SECONDS = 2000, 60


class Network(nn.Module):
    def __init__(self, name: str, inputs: int, width: int, layers: int, outputs: int) -> None:
        super().__init__()
        self.rnn = MODELS[name](inputs, width, layers, batch_first=True)
        self.head = nn.Linear(width, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.rnn(x)[0][:, -1])


def train(network: Network, losses: Iterator[tuple[float, Tensor]]) -> int:
    """AdamW with clipping, and a rate that rises to 0.01 and falls as the progress goes to 1."""
    optimizer, updates = torch.optim.AdamW(network.parameters(), fused=True), 0
    for progress, loss in losses:
        optimizer.param_groups[0]["lr"] = 0.01 * min(progress / 0.3 + 0.04, (1 - progress) / 0.7)
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        updates += 1
    return updates


def step(names: list[str]) -> None:
    """Every step has a loss, since a fading gradient would slow the others with denormals."""
    x = torch.randn(32, 784, 128)

    def update(rnn: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        optimizer.zero_grad()
        rnn(x)[0].square().mean().backward()
        optimizer.step()

    works = {}
    for name in names:
        rnn = MODELS[name](128, 128, batch_first=True)
        works[name] = functools.partial(update, rnn, torch.optim.AdamW(rnn.parameters()))
    for name, seconds in compare(works, rounds=5).items():
        print(f"| Training step at (32, 784, 128) | {name} | {1e3 * seconds:.0f} ms |")


def mnist1d(names: list[str]) -> None:
    from mnist1d.data import make_dataset

    made = make_dataset()
    x, test_x = (torch.from_numpy(made[key]).float()[..., None] for key in ("x", "x_test"))
    y, test_y = (torch.from_numpy(made[key]) for key in ("y", "y_test"))

    def accuracy(name: str, seed: int) -> float:
        torch.manual_seed(seed)
        network = Network(name, 1, 64, 2, 10)
        batches = [rows for _ in range(25) for rows in torch.randperm(len(x)).split(100)]
        losses = (nn.functional.cross_entropy(network(x[rows]), y[rows]) for rows in batches)
        train(network, ((i / len(batches), loss) for i, loss in enumerate(losses)))
        with torch.no_grad():
            return 100 * (network(test_x).argmax(1) == test_y).double().mean().item()

    for name in names:
        scores = [accuracy(name, seed) for seed in range(3)]
        size = sum(p.numel() for p in Network(name, 1, 64, 2, 10).parameters())
        each = ", ".join(f"{score:.1f}" for score in scores)
        print(
            f"| MNIST-1D | {name}, {size:,} parameters | {statistics.mean(scores):.1f}% ({each}) |"
        )


def adding_loss(network: Callable[[Tensor], Tensor], batch: int) -> Tensor:
    """Add the two values that are marked, one in each half. Guessing 1 gives 0.167."""
    values, half = torch.rand(batch, ADDING_STEPS), ADDING_STEPS // 2
    places = torch.randint(half, (batch, 2)) + torch.tensor([0, half])
    marks = torch.zeros_like(values).scatter_(1, places, 1)
    found = network(torch.stack([values, marks], -1))[:, 0]
    return nn.functional.mse_loss(found, (values * marks).sum(1))


def adding(names: list[str]) -> None:
    def losses(network: Network) -> Iterator[tuple[float, Tensor]]:
        start = time.perf_counter()
        while (progress := (time.perf_counter() - start) / ADDING_SECONDS) < 1:
            yield progress, adding_loss(network, 16)

    for name in names:
        torch.manual_seed(0)
        network = Network(name, 2, 16, 1, 1)
        adding_loss(network, 1).backward()  # compiles
        updates = train(network, losses(network))
        with torch.no_grad():
            error = adding_loss(network, 500)
        print(f"| Adding, {ADDING_SECONDS} s | {name}, {updates} updates | MSE {error:.4f} |")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (step, mnist1d, adding)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # the gated networks' best setting
    torch.set_num_threads(options.threads)
    print(hardware(), "\n\n| Task | Model | Result |\n|---|---|---|")
    for section in options.sections:
        sections[section](options.models)
