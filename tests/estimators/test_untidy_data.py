"""Wild readings, constant columns, gaps, and sequences of unequal lengths."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_predict

from diagres import DataWarning
from diagres._engine.blocked import fit_by_stretches
from diagres.estimators import ESNRegressor, ReservoirClassifier
from diagres.estimators._readings import wildest
from tests.helpers import assert_near, noise

X = noise(300, 2).numpy()
Y = X[:, 0] * np.roll(X[:, 0], 1)
LABELS = np.arange(8) % 2
CASES = noise(8, 40, 2).numpy()


def regressor(**options):
    return ESNRegressor(12, 0.5, 1e-3, 5, random_state=0, **options)


def classifier(**options):
    return ReservoirClassifier(1, random_state=0, **options)


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


def test_a_wild_reading_is_named():
    wild = changed(X, ([70, 90], 1), [-9999, 100])
    with pytest.warns(DataWarning, match=r"-9999 in column 1, row 70 \(and 1 more"):
        regressor().fit(wild, Y)
    frames = [pd.DataFrame(part, columns=["a", "b"]) for part in np.split(wild, [70])]
    with pytest.warns(DataWarning, match="column 'b', row 0 of sequence 1"):
        regressor().fit(frames, np.split(Y, [70]))
    with pytest.warns(DataWarning, match="y has the value 500 in column 0, row 3"):
        regressor().fit(X, changed(Y, [1, 3], [np.nan, 500]))
    with pytest.warns(DataWarning, match="1e.09 in case 3, step 7, channel 1"):
        classifier().fit(changed(CASES, (3, 7, 1), 1e9), LABELS)


@pytest.mark.parametrize("seed", range(5))
def test_heavy_tails_and_rare_events_are_not_wild(seed):
    rng = np.random.default_rng(seed)
    is_event = rng.random(5000) < 0.015
    tails = [rng.lognormal(size=5000), rng.standard_t(4, 5000)]
    columns = np.stack([*tails, is_event, is_event * rng.exponential(size=5000)], 1)
    assert wildest([columns], 5.0) is None
    assert wildest([changed(columns, (9, 3), 1e3)], 5.0)[:3] == (0, 9, 3)


@pytest.mark.parametrize("depth", [1, 2])
def test_a_column_that_was_constant_has_no_effect(depth):
    still = changed(X, (slice(None), 1), 0.1)
    model = regressor(depth=depth).set_params(alpha=1e-20).fit(still, Y)
    assert_near(model.predict(1e6 * X * [0, 1] + still), model.predict(still), 0)


@pytest.mark.parametrize("cuts", [[], [40], [3, 100, 110, 290]])
def test_ragged_series_with_gaps_are_scikit_learns_ridge_and_folds(cuts):
    gappy = changed(Y, np.r_[7, 60:150, 299], np.nan)
    inputs, targets = np.split(X, cuts), np.split(gappy, cuts)
    model = regressor().fit(inputs, targets).model_
    standard = [(x - X.mean(0)) / X.std(0) for x in inputs]
    states = [model.reservoir(model.readout.weight.new_tensor(x))[0] for x in standard]
    columns = np.concatenate(
        [np.c_[model.features(h), x][5:] for h, x in zip(states, standard, strict=True)]
    )
    goal = np.concatenate([y[5:] for y in targets])
    known = ~np.isnan(goal)
    found = np.concatenate([part[5:, 0] for part in model.predict(inputs)])
    assert_near(found, Ridge(1e-3).fit(columns[known], goal[known]).predict(columns), 1e-8)

    stops = known.sum() * np.arange(5) // 4
    rows = np.arange(known.sum())
    folds = [(np.delete(rows, part), part) for part in np.split(rows, stops[1:-1])]
    held_out = cross_val_predict(Ridge(1e-3), columns[known], goal[known], cv=folds)
    _, errors = fit_by_stretches(model._network, inputs, targets, 5)
    assert float(errors) * np.nanvar(gappy) == pytest.approx(((held_out - goal[known]) ** 2).mean())


def test_several_series_are_predicted_and_scored_each_on_its_own():
    inputs, targets = np.split(X, [100]), np.split(changed(Y, 50, np.nan), [100])
    model = ESNRegressor(12, random_state=0).fit(inputs, targets)
    alone = np.concatenate([model.predict(x) for x in inputs])
    assert_near(np.concatenate(model.predict(inputs)), alone, 0)
    expected = r2_score(np.delete(Y, 50), np.delete(alone, 50))
    assert model.score(inputs, targets) == pytest.approx(expected)
    assert_near(model.predict(X.reshape(3, 100, 2))[0], alone[:100], 0)

    warm = model.predict([X[:9], X[:7]], prefix=inputs)
    assert_near(warm[1], model.predict(X[:7], prefix=inputs[1]), 0)
    model = regressor(follows_training=True).fit(inputs, targets)
    assert_near(model.predict([X[:9], X[:7]])[0], model.predict(X[:9], prefix=inputs[0]), 1e-12)
    with pytest.raises(ValueError, match="each of the 2 training sequences"):
        model.predict(X)


def test_targets_that_do_not_go_with_the_series_are_refused():
    inputs = np.split(X, [100])
    with pytest.raises(ValueError, match="a sequence for each"):
        regressor().fit(inputs, [0.0, 1.0])
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        regressor().fit(inputs, np.split(Y, [200]))
    with pytest.raises(ValueError, match="two steps with no NaN, got 1"):
        regressor().fit(X, changed(Y, slice(1, None), np.nan))


@pytest.mark.parametrize("channels_first", [False, True])
def test_padded_and_nested_cases_are_their_list(channels_first):
    cases = [case[: 40 - 3 * index] for index, case in enumerate(CASES)]
    expected = classifier().fit(cases, LABELS).decision_function(cases)
    padded = np.full_like(CASES, np.nan)
    for row, case in zip(padded, cases, strict=True):
        row[: len(case)] = case
    nested = pd.DataFrame([[pd.Series(channel) for channel in case.T] for case in cases])
    for form in (padded.swapaxes(1, 2) if channels_first else padded, nested):
        model = classifier(channels_first=channels_first).fit(form, LABELS)
        assert_near(model.decision_function(form), expected, 1e-6)


@pytest.mark.parametrize("place", [(2, 5), (2, 39, 0), 2])
def test_nan_that_is_not_padding_is_refused(place):
    with pytest.raises(ValueError, match="case 2 has NaN at step"):
        classifier().fit(changed(CASES, place, np.nan), LABELS)


def test_cases_that_look_transposed_are_pointed_out():
    with pytest.warns(DataWarning, match="2 steps in 40 channels.*channels_first=True"):
        classifier().fit(CASES.swapaxes(1, 2), LABELS)
    with pytest.warns(DataWarning, match="channels_first=False"):
        classifier(channels_first=True).fit(CASES, LABELS)
