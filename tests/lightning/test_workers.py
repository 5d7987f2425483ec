"""Loaders keep their workers, and still give what loaders without workers give."""

import pytest
import torch

from diagres.lightning import ClassificationData, SeriesData
from tests.helpers import noise


def series(shift, workers):
    x = noise(200, 2) + shift
    return SeriesData(x, x, window=10, washout=5, batch_size=4, num_workers=workers)


def cases(shift, workers):
    labels = torch.arange(40) % 2
    return ClassificationData(noise(40, 6, 2) + shift, labels, batch_size=4, num_workers=workers)


@pytest.mark.parametrize("build", [series, cases])
def test_workers_last_and_follow_a_rescaling(build):
    def epochs(workers):
        torch.manual_seed(0)
        data = build(0, workers)
        loader = data.train_dataloader()
        inputs = []
        iterators = []
        for epoch in range(3):
            if epoch == 2:
                data.load_state_dict(build(10, 0).state_dict())
            iterators.append(iter(loader))
            inputs.append(torch.cat([next(iterators[-1])[0] for _ in range(len(loader))]))
        return torch.stack(inputs), iterators

    found, iterators = epochs(1)
    assert iterators[0] is iterators[1]
    assert found[2].mean() < -5
    assert torch.equal(found, epochs(0)[0])
