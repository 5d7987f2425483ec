"""All four estimators treat names and tensors alike."""

import numpy as np
import pandas as pd
import pytest
import torch

from diagres import MultiScaleFeatures
from diagres.estimators import (
    ESNRegressor,
    ReservoirClassifier,
    ReservoirFeatures,
    ReservoirRegressor,
)
from tests.helpers import assert_near, noise

KINDS = [ReservoirFeatures, ReservoirClassifier, ReservoirRegressor]
LABELS = [0, 1, 0, 1]


def frames(lengths):
    return [pd.DataFrame(noise(n, 2, seed=i), columns=["a", "b"]) for i, n in enumerate(lengths)]


def answers(model, cases):
    return model.transform(cases) if hasattr(model, "transform") else model.predict(cases)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lengths", [[9] * 4, [9, 7, 8, 9]])
@pytest.mark.parametrize("channels_first", [False, True])
def test_channels_must_keep_their_names_and_order(kind, lengths, channels_first):
    def laid_out(cases):
        return [case.T for case in cases] if channels_first else cases

    cases = frames(lengths)
    arrays = laid_out([case.to_numpy() for case in cases])
    model = kind(1, channels_first=channels_first, random_state=0).fit(laid_out(cases), LABELS)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    expected = answers(model, laid_out(cases))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert_near(answers(model, arrays), expected, 0)

    one_swapped = laid_out([*cases[:3], cases[3][["b", "a"]]])
    with pytest.raises(ValueError, match="must be in the same order"):
        answers(model, one_swapped)
    with pytest.raises(ValueError, match="unseen at fit time"):
        answers(model, laid_out([case.rename(columns={"b": "c"}) for case in cases]))
    with pytest.raises(ValueError, match="must be in the same order"):
        model.fit(one_swapped, LABELS)

    model.fit(arrays, LABELS)  # which forgets the names
    assert not hasattr(model, "feature_names_in_")
    assert_near(answers(model, arrays), expected, 0)


def test_the_error_is_the_one_for_a_single_series():
    (frame,) = frames([30])
    with pytest.raises(ValueError, match="must be in the same order"):
        ESNRegressor(4, 0.5).fit(frame, frame["a"]).predict(frame[["b", "a"]])


def test_names_of_steps_are_not_names_of_channels():
    table = pd.DataFrame(noise(4, 3), columns=["first", "second", "third"])
    model = ReservoirFeatures(1).fit(table)
    cases = [pd.DataFrame({"a": row}) for row in table.to_numpy()]
    assert_near(model.transform(cases), model.transform(table), 0)


def test_the_module_matches_the_frames_of_a_list_by_name():
    cases = frames([9, 7, 8])
    module = MultiScaleFeatures(2, 1, seed=0).fit(cases)
    assert_near(module([cases[0], cases[1][["b", "a"]], cases[2]]), module(cases), 0)


@pytest.mark.parametrize("model", [ReservoirRegressor(1), ESNRegressor(4, 0.5)])
def test_tensors_that_numpy_cannot_read(model):
    x = noise(12, 5).bfloat16()
    y = torch.arange(12.0, requires_grad=True)
    arrays = x.float().numpy(), np.arange(12.0)
    expected = model.set_params(random_state=0).fit(*arrays).score(*arrays)
    assert model.fit(x, y).score(x, y) == pytest.approx(expected)
