"""The Japanese Vowels data (Kudo, Toyama and Shimbo), as shipped in sktime."""

import numpy as np
from sktime.datasets import load_japanese_vowels

Examples = tuple[list[np.ndarray], np.ndarray]


def load() -> list[Examples]:
    """Return the official training and test splits, standardised on the training frames."""
    splits = []
    for split in ("train", "test"):
        frame, speakers = load_japanese_vowels(split=split)
        utterances = [np.stack(list(row), 1) for row in frame.itertuples(index=False)]
        splits.append((utterances, speakers.astype(int) - 1))
    frames = np.concatenate(splits[0][0])
    return [
        ([(u - frames.mean(0)) / frames.std(0) for u in part], labels) for part, labels in splits
    ]
