import numpy as np
import pytest
import sklearn.linear_model
import torch

from diagres import DiagonalReservoir, SequenceClassifier
from diagres._engine import sequences
from tests.helpers import DOUBLE, assert_near, noise


def test_matches_scikit_learn_on_ragged_sequences(monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 100)
    data, labels = [noise(1 + 2 * i, 2, seed=i) for i in range(30)], np.arange(30) % 3
    model = SequenceClassifier(DiagonalReservoir(2, 6, **DOUBLE), 3, alpha=0.5).fit(data, labels)
    values = [model.features(model.reservoir(sequence)[0]) for sequence in data]
    pooled = torch.stack([torch.cat([v.mean(0), v.amax(0), v[-1]]) for v in values])
    expected = sklearn.linear_model.Ridge(0.5).fit(pooled, np.eye(3)[labels]).predict(pooled)
    assert_near(model.scores(data), expected, 1e-9)
    assert model.predict(data).tolist() == expected.argmax(1).tolist()
    padded = torch.nn.utils.rnn.pad_sequence(data, True, torch.nan)
    assert_near(model(padded, [len(sequence) for sequence in data]), expected, 1e-9)


def test_japanese_vowels_with_defaults():
    from benchmarks.accuracy.vowels import load

    (train, train_labels), (test, test_labels) = load()
    model = SequenceClassifier(DiagonalReservoir(12, 500, seed=0), 9).fit(train, train_labels)
    assert (model.predict(test).numpy() == test_labels).mean() >= 0.97


@pytest.mark.parametrize(
    ("lengths", "labels", "error", "message"),
    [
        ([3, 3], [0, 2], ValueError, "between 0 and 1, got 2"),
        ([3, 3], [0], ValueError, r"shape \(2,\)"),
        ([3, 3], ["a", "b"], TypeError, "integer class indices"),
        ([3, 0], [0, 1], ValueError, "number 1 has none"),
    ],
)
def test_bad_examples(lengths, labels, error, message):
    with pytest.raises(error, match=message):
        SequenceClassifier(DiagonalReservoir(1, 4), 2).fit([noise(n) for n in lengths], labels)
