"""What the recurrent layers learn beside `nn.GRU`, at its parameter count and with the same code.

python -m benchmarks.accuracy.recurrent [parity copying ...] [--models GatedRNN GRU] [--seeds 0 1 2]
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.cpu.rnn import MODELS

PEAK_RATE = 0.01
TEST_SEED = 10_000  # no training seed is this large


class Network(nn.Module):
    """A recurrent layer, as wide as a GRU's parameters allow, between an encoder and a head."""

    def __init__(
        self, model: str, encoder: nn.Module, inputs: int, width: int, layers: int, outputs: int
    ) -> None:
        super().__init__()
        width = matching_width(model, inputs, width, layers)
        self.encoder = encoder
        self.rnn = MODELS[model](inputs, width, layers, batch_first=True)
        self.head = nn.Linear(width, outputs)

    def forward(self, x: Tensor, last: int = 0) -> Tensor:
        """The outputs at the ``last`` few steps; by default at all."""
        return self.head(self.rnn(self.encoder(x))[0][:, -last:])


@functools.cache
def matching_width(model: str, inputs: int, gru_width: int, layers: int) -> int:
    def parameters(name: str, width: int) -> int:
        with torch.random.fork_rng():
            return sum(p.numel() for p in MODELS[name](inputs, width, layers).parameters())

    budget, width = parameters("GRU", gru_width), gru_width // 2
    while parameters(model, width + 1) <= budget:
        width += 1
    return width


def train(network: Network, loss: Callable[[], Tensor], updates: int, warm_up: float = 0.1) -> None:
    """AdamW with clipping. The rate rises for the ``warm_up`` share of the run, then falls."""
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    for update in range(updates):
        progress = (update + 0.5) / updates
        height = min(progress / warm_up, (1 - progress) / (1 - warm_up))
        optimizer.param_groups[0]["lr"] = PEAK_RATE * height
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
    network.requires_grad_(False)
    torch.manual_seed(TEST_SEED)


def percent_right(logits: Tensor, labels: Tensor) -> float:
    return 100 * (logits.argmax(-1) == labels).double().mean().item()


def parity(model: str) -> float:
    """Is the count of ones odd? Trained on 20 steps; the percentage right at step 100."""
    network = Network(model, nn.Embedding(2, 32), 32, 32, 1, 2)

    def loss() -> Tensor:
        bits = torch.randint(2, (32, 20))
        return cross_entropy(network(bits).mT, bits.cumsum(1) % 2)

    train(network, loss, 600)
    bits = torch.randint(2, (1000, 100))
    return percent_right(network(bits, 1)[:, 0], bits.sum(1) % 2)


def copying(model: str) -> float:
    """Repeat in order four symbols out of eight, scattered over 40 steps; the percentage right."""
    symbols, count, steps = 8, 4, 40
    blank, prompt = symbols, symbols + 1
    network = Network(model, nn.Embedding(symbols + 2, 48), 48, 48, 2, symbols)

    def answers(cases: int) -> tuple[Tensor, Tensor]:
        wanted = torch.randint(symbols, (cases, count))
        places = torch.ones(cases, steps).multinomial(count).sort().values
        shown = torch.full((cases, steps), blank).scatter(1, places, wanted)
        x = torch.cat([shown, torch.full_like(wanted, prompt)], 1)
        return network(x, count).flatten(0, 1), wanted.flatten()

    train(network, lambda: cross_entropy(*answers(32)), 800)
    return percent_right(*answers(1000))


def adding(model: str) -> float:
    """Add the two marked values among 2000; the mean squared error, where a guess has 0.167."""
    steps = 2000
    network = Network(model, nn.Identity(), 2, 16, 1, 1)

    def loss(cases: int = 16) -> Tensor:
        values = torch.rand(cases, steps)
        places = torch.randint(steps // 2, (cases, 2)) + torch.tensor([0, steps // 2])
        marks = torch.zeros_like(values).scatter(1, places, 1)
        found = network(torch.stack([values, marks], -1), 1).flatten()
        return mse_loss(found, (values * marks).sum(1))

    train(network, loss, 1500)
    return loss(500).item()


@functools.cache
def _manual() -> tuple[Tensor, Tensor]:
    """The help topics that Python ships, without repeated paragraphs; a tenth is held out."""
    whole = "\n\n".join(text for _, text in sorted(topics.items()))
    paragraphs = "\n\n".join(dict.fromkeys(whole.split("\n\n")))
    blocks = torch.tensor(list(paragraphs.encode("ascii", "replace"))).split(4096)
    held_out = [block for index, block in enumerate(blocks) if index % 10 == 5]
    training = [block for index, block in enumerate(blocks) if index % 10 != 5]
    return torch.cat(training), torch.cat(held_out)


def characters(model: str, updates: int = 600) -> float:
    """Predict the next character of Python's help topics; held-out bits a character."""
    network = Network(model, nn.Embedding(128, 64), 64, 64, 2, 128)
    training, held_out = _manual()
    windows = training.unfold(0, 65, 1)

    def loss(text: Tensor) -> Tensor:
        return cross_entropy(network(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())

    train(network, lambda: loss(windows[torch.randint(len(windows), (32,))]), updates)
    return loss(held_out.unfold(0, 257, 256)).item() / math.log(2)


@functools.cache
def _digits(seed: int) -> list[Tensor]:
    from mnist1d.data import get_dataset_args, make_dataset

    arguments = get_dataset_args()
    arguments.seed = seed
    made = make_dataset(arguments)
    return [torch.from_numpy(made[key]) for key in ("x", "y", "x_test", "y_test")]


def mnist1d(model: str, data_seed: int = 42) -> float:
    """25 epochs; the percentage of the test set right. The seed 42 gives the standard set."""
    x, labels, test_x, test_labels = _digits(data_seed)
    network = Network(model, nn.Identity(), 1, 64, 2, 10)
    batches = [rows for _ in range(25) for rows in torch.randperm(len(x)).split(100)]

    def logits(curves: Tensor) -> Tensor:
        return network(curves.float()[..., None], 1)[:, 0]

    losses = (cross_entropy(logits(x[rows]), labels[rows]) for rows in batches)
    train(network, lambda: next(losses), len(batches), warm_up=0.3)
    return percent_right(logits(test_x), test_labels)


TASKS: dict[str, Callable[[str], float]] = {
    "parity": parity,
    "copying": copying,
    "adding": adding,
    "characters": characters,
    "characters_long": functools.partial(characters, updates=2400),
    "mnist1d": mnist1d,
    "mnist1d_validation": functools.partial(mnist1d, data_seed=777),  # other digits, to design on
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(TASKS)[:-1])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # the best setting for torch's own layers
    print("| Task | Model | Mean | Each seed |\n|---|---|--:|---|")
    for task in options.tasks:
        for model in options.models:
            scores = []
            for seed in options.seeds:
                torch.manual_seed(seed)
                scores.append(TASKS[task](model))
            each = ", ".join(f"{score:.4g}" for score in scores)
            print(f"| {task} | {model} | {statistics.mean(scores):.4g} | {each} |", flush=True)
