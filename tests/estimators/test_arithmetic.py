"""The estimators' numbers, worked out again with scikit-learn and SciPy from their features."""

import numpy as np
import pytest
from scipy import optimize, special
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

from diagres.estimators import ESNRegressor, ReservoirClassifier, ReservoirRegressor, _search
from tests.helpers import assert_near, noise

LABELS = np.arange(12) % 3
CASES = np.sin((0.3 + 0.4 * LABELS[:, None]) * np.arange(30)) + 0.7 * noise(12, 30).numpy()


def features_of(model, cases):
    return model.features_(cases).double().numpy()


def left_out(features, targets, alpha, weights):
    options = {"cv": len(targets), "params": {"sample_weight": weights}}
    return cross_val_predict(Ridge(alpha), features, targets, **options)


def test_the_regressor_is_a_ridge_with_the_best_alpha_of_its_grid():
    weights = np.linspace(1, 4, 12)
    targets = np.c_[5 + LABELS, noise(12, seed=3)]
    model = ReservoirRegressor(1, random_state=0).fit(CASES, targets, weights)
    features = features_of(model, CASES)
    weights /= weights.mean()

    # Leave-one-out predictions are linear in the targets, so one fit serves all the alphas.
    grid = 96 * np.logspace(-6, 3, 19)
    tiled = np.repeat(targets, len(grid), 1)
    errors = weights @ (left_out(features, tiled, np.tile(grid, 2), weights) - tiled) ** 2
    assert_near(model.alpha_, grid[errors.reshape(2, -1).argmin(1)], 1e-12)
    peer = Ridge(model.alpha_).fit(features, targets, weights)
    new = CASES[::-1] + 0.1
    assert_near(model.predict(new), peer.predict(features_of(model, new)), 1e-8)


@pytest.mark.parametrize("has_lone_case", [False, True])
def test_the_classifier_is_a_ridge_onto_signs_with_platts_scaling(has_lone_case):
    labels = np.r_[3, LABELS[1:]] if has_lone_case else LABELS
    weights = np.linspace(0.5, 1.5, 12)
    model = ReservoirClassifier(1, 40.0, random_state=0).fit(CASES, labels, weights)
    features = features_of(model, CASES)
    is_class = np.eye(labels.max() + 1)[labels]
    signs = np.where(is_class, 1.0, -1.0)
    scores = Ridge(40.0).fit(features, signs, weights).predict(features)
    assert_near(model.decision_function(CASES), scores, 1e-8)

    voters = slice(int(has_lone_case), None)
    held_out = left_out(features, signs, 40.0, weights)[voters]
    doubt = 1 / (len(held_out) + 2)
    wanted = (1 - doubt) * is_class[voters] + doubt / is_class.shape[1]

    def slope(factor):  # of the cross-entropy
        excess = special.softmax(factor * held_out, 1) - wanted
        return weights[voters] @ (excess * held_out).sum(1)

    factor = optimize.brentq(slope, 0.02, 400)
    assert_near(model.predict_proba(CASES), special.softmax(factor * scores, 1), 1e-6)


@pytest.mark.parametrize("labels", [[0, 1, 2], [0, 0, 0]])
def test_with_nothing_to_validate_on_alpha_is_a_hundredth_of_the_features(labels):
    model = ReservoirClassifier(3, random_state=0).fit(CASES[:3], labels)
    assert (model.alpha_, model.sharpness_) == (pytest.approx(3 * 96 / 100), 2.0)


def test_copies_of_a_case_are_its_weight():
    counts = np.array([2, 0, 1, 3] * 3)
    weighted = ReservoirRegressor(1, random_state=0).fit(CASES, LABELS, counts)
    copied = ReservoirRegressor(1, random_state=0).fit(
        CASES.repeat(counts, 0), LABELS.repeat(counts)
    )
    assert_near(weighted.predict(CASES), copied.predict(CASES), 1e-5)


@pytest.mark.parametrize(("length", "units", "washout"), [(30, 10, 3), (120, 24, 12)])
def test_automatic_sizes(length, units, washout):
    x = noise(length, 4).numpy()
    model = ESNRegressor(spectral_radius=0.5, alpha=1.0, random_state=0).fit(x, x[:, 0])
    reservoir = model.model_.reservoir
    assert (reservoir.hidden_size, model.washout_) == (units, washout)
    assert 0.45 < reservoir.input_weight.abs().max() <= 0.5  # four inputs drive as one would


def test_the_washout_must_leave_two_steps():
    x = noise(12, 1).numpy()
    assert ESNRegressor(4, 0.5, 1.0, 10).fit(x, x).washout_ == 10
    with pytest.raises(ValueError, match="leave two of the 12 steps"):
        ESNRegressor(4, 0.5, 1.0, 11).fit(x, x)


@pytest.mark.parametrize(("error", "radius"), [(0.49, 0.1), (0.51, 0.9)])
def test_a_short_memory_must_halve_the_error_of_a_short_trial(error, radius, monkeypatch):
    lengths = []
    fit = _search.fit_by_stretches

    def scripted(network, inputs, *arguments):
        lengths.append(len(inputs[0]))
        is_short = network.wiring.reservoir.state_size == 4 and (
            network.wiring.reservoir.eigenvalues.abs().max() < 0.2
        )
        return fit(network, inputs, *arguments)[0], np.array([error if is_short else 1.0])

    monkeypatch.setattr(_search, "fit_by_stretches", scripted)
    monkeypatch.setattr(_search, "_TRIAL_STEPS", 20)
    x = noise(50, 1).numpy()
    assert ESNRegressor(4, random_state=0).fit(x, x).spectral_radius_ == radius
    assert (set(lengths[:-1]), lengths[-1]) == ({25}, 50)


@pytest.mark.parametrize("given", [0, 3, 9])
def test_a_cold_start_holds_the_first_row_and_clips_the_rest_of_the_washout(given):
    x = noise(60, 1).numpy()
    model = ESNRegressor(6, 0.9, 1e-3, 8, random_state=0).fit(x, x[:, 0])
    series = np.full((given + 12, 1), 50.0) + x[: given + 12]
    cold = max(0, 8 - given)
    expected = model.model_.predict(np.r_[series[:1].repeat(cold, 0), series])[-12:, 0].numpy()
    assert expected.min() > x.max()
    expected[:cold] = x.max()
    assert_near(model.predict(series[given:], series[:given] if given else None), expected, 1e-10)
