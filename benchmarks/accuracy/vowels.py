"""The Japanese Vowels data (Kudo, Toyama and Shimbo), as shipped in sktime."""

import numpy as np
from sktime.datasets import load_japanese_vowels

Examples = tuple[list[np.ndarray], np.ndarray]


def read(split: str) -> Examples:
    """Return the utterances, each (time, channels), and their speakers, counted from 0."""
    table, speakers = load_japanese_vowels(split=split)
    utterances = [np.stack(list(row), 1) for row in table.itertuples(index=False)]
    return utterances, speakers.astype(int) - 1


def load() -> list[Examples]:
    """Return the official training and test splits, standardised on the training frames."""
    train, train_speakers = read("train")
    test, test_speakers = read("test")
    frames = np.concatenate(train)
    mean = frames.mean(0)
    deviation = frames.std(0)

    def standardised(utterances: list[np.ndarray]) -> list[np.ndarray]:
        return [(utterance - mean) / deviation for utterance in utterances]

    return [(standardised(train), train_speakers), (standardised(test), test_speakers)]
