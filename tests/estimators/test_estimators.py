import pickle

import numpy as np
import pytest
import torch
from joblib import parallel_config
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.datasets import load_gunpoint

import diagres
from diagres import MultiScaleFeatures
from diagres._engine import sequences
from diagres.estimators import (
    ESNRegressor,
    ReservoirClassifier,
    ReservoirFeatures,
    ReservoirRegressor,
)
from diagres.readouts.selection import LeaveOneOut, across_folds
from diagres.readouts.statistics import Factor
from diagres_kernels.cpu import counting
from tests.helpers import DOUBLE, assert_near, noise

ORDERED_ROWS = {
    "check_methods_sample_order_invariance": "a row's prediction depends on the rows before it",
    "check_methods_subset_invariance": "a row predicted alone has no rows before it",
}


@parametrize_with_checks(
    [
        ReservoirFeatures(8),
        ReservoirClassifier(8),
        ReservoirRegressor(8),
        ESNRegressor(10, 0.5, gain=0.5, leak_rate=1.0, depth=1),
    ],
    expected_failed_checks=lambda model: ORDERED_ROWS if isinstance(model, ESNRegressor) else {},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def plain_features(module, x):
    """The share of time above each threshold, with SciPy's filter for the modes."""
    x = (x - module.input_mean.numpy()) / module.input_scale.numpy()
    modes = module.eigenvalues.numpy().view(complex).reshape(len(module.mixing), -1)
    shares = []
    for group, own in enumerate(modes):
        u = x if group < module.scales else np.diff(x, axis=0, prepend=x[:1])
        sides = [[lfilter([1], [1, -m], u[::way], axis=0)[::way] for m in own] for way in (1, -1)]
        states = np.ascontiguousarray(np.transpose(sides, (2, 0, 3, 1))).view(float)
        values = np.tensordot(states, module.mixing[group].numpy(), 3)
        shares.append((values[:, None] > module.thresholds[group].numpy()).mean(0))
    return (np.ravel(shares) - module.mean.numpy()) / module.scale.numpy()


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("block", [1 << 21, 1250])  # the second cuts the longer cases in time
def test_features_match_scipy(backend, block, monkeypatch):
    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", block)
    monkeypatch.setattr(counting, "PRODUCTS_PER_THREAD", 1)
    torch.set_num_threads(2)
    cases = [5 + noise(length, 3, seed=length).numpy() for length in (1, 7, 8, 40, 3, 29)]
    module = MultiScaleFeatures(3, 21, 2, backend=backend, seed=0, **DOUBLE)
    found = module.fit_transform(cases)
    assert_near(found, np.stack([plain_features(module, x) for x in cases]), 1e-12)
    padded = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, cases)), True, torch.nan)
    assert_near(module(padded, [len(x) for x in cases]), found, 1e-12)


def test_thresholds_are_quantiles():
    module = MultiScaleFeatures(1, 64, 2, seed=0).fit(noise(20, 100))
    assert_near(module.mean.view(4, 6, 64).mean((0, 2)), np.arange(11, 0, -2) / 12, 0.04)


def test_the_module_is_saved_and_a_failed_fit_changes_nothing(tmp_path):
    x, module = noise(6, 30), MultiScaleFeatures(1, 8)
    with pytest.raises(diagres.NotFittedError):
        module(x)
    expected = module.fit_transform(x)
    for call in (module.fit, module):
        with pytest.raises(ValueError, match="finite"):
            call(x.index_fill(1, torch.tensor(4), torch.inf))
    diagres.save(module, tmp_path / "features")
    assert torch.equal(diagres.load(tmp_path / "features")(x), expected)


@pytest.mark.parametrize("width", [4, 30])
def test_leave_one_out_is_exact(width):
    x, y, weights = noise(12, width), noise(12, 2, seed=1), noise(12, seed=2).exp()
    problem, peer = LeaveOneOut(x, y, weights), Ridge(0.3)
    parameters = {"sample_weight": weights.numpy()}
    expected = cross_val_predict(peer, x.numpy(), y.numpy(), cv=12, params=parameters)
    assert_near(problem.predictions(0.3), expected, 1e-10)
    peer = Ridge(np.array([0.3, 5.0])).fit(x, y, **parameters)
    weight, bias = problem.solve(x.new_tensor([0.3, 5.0]))
    assert_near(torch.cat([weight, bias[None]]), np.c_[peer.coef_, peer.intercept_].T, 1e-10)


def test_folds_give_each_output_its_own_alpha():
    x, alphas = noise(40, 6), [1e-6, 1e3]
    y = torch.stack([x.sum(1), noise(40, seed=1)], 1)
    folds = [Factor.from_rows(*rows) for rows in zip(x.split(10), y.split(10), strict=True)]
    _, chosen = across_folds(folds, 6, lambda _: x.new_tensor(alphas))
    assert chosen.alphas.tolist() == alphas
    held_out = cross_val_predict(Ridge(np.array(alphas)), x.numpy(), y.numpy(), cv=KFold(4))
    assert_near(chosen.errors, ((held_out - y.numpy()) ** 2).mean(0), 1e-9)
    assert_near(chosen.weight, Ridge(np.array(alphas)).fit(x, y).coef_.T, 1e-9)


def test_gunpoint_in_either_layout():
    (x, y), (test_x, test_y) = (load_gunpoint(s, return_type="numpy3D") for s in ("train", "test"))
    model = ReservoirClassifier(channels_first=True, random_state=0).fit(x, y)
    assert model.score(test_x, test_y) > 0.97
    flat = pickle.loads(pickle.dumps(ReservoirClassifier(random_state=0).fit(1e6 + x[:, 0], y)))
    assert_near(flat.predict_proba(1e6 + test_x[:, 0]), model.predict_proba(test_x), 0.01)


def waves(labels, level, seed):
    rng, time = np.random.default_rng(seed), np.arange(60)
    phases = rng.uniform(0, 7, (len(labels), 1))
    return np.sin((0.3 + 0.1 * labels[:, None]) * time + phases) + rng.normal(
        0, level, (len(labels), 60)
    )


def test_probabilities_are_calibrated():
    labels = np.arange(1500) % 5
    x = waves(labels, 2.0, 0)
    model = ReservoirClassifier(32, random_state=0).fit(x[:300], labels[:300])
    accuracy = model.score(x[300:], labels[300:])
    assert 0.3 < accuracy < 0.9
    assert model.predict_proba(x[300:]).max(1).mean() == pytest.approx(accuracy, abs=0.06)


@pytest.mark.parametrize("each", [1, 2])
def test_many_classes_with_few_cases(each):
    labels = np.arange(25).repeat(each)
    model = ReservoirClassifier(32, random_state=0).fit(waves(labels, 0.1, 0), labels)
    assert model.score(waves(labels, 0.1, 1), labels) > 0.85


def test_regression_on_ragged_channels_in_a_parallel_search():
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0.5, 2, (60, 2))
    cases = [size * rng.normal(size=(rng.integers(200, 300), 2)) for size in sizes]
    search = GridSearchCV(
        ReservoirRegressor(16, random_state=0), {"alpha": ["auto", 1e9]}, cv=2, n_jobs=2
    )
    with parallel_config("threading"):
        search.fit(cases, sizes)
    assert (search.best_params_, search.best_score_ > 0.8) == ({"alpha": "auto"}, True)


def test_lorenz_in_closed_loop():
    series = diagres.data.lorenz(4000, dt=0.02).numpy()
    model = ESNRegressor(300, random_state=0).fit(series[:2999], series[1:3000])
    errors = (model.generate(series[:3000], 830) - series[3000:3830]) / series.std(0)
    assert np.sqrt((errors**2).mean(1)).max() < 0.4  # for 15 Lyapunov times


def test_warm_starts_and_a_search_in_time():
    x = 100 + 10 * noise(600, 1).numpy()
    y = np.c_[np.roll(x, 3), noise(600, 1, seed=1)]
    model = ESNRegressor(40, follows_training=True, random_state=0).fit(x[:400], y[:400])
    assert model.alpha_[1] > 1e4 * model.alpha_[0]
    whole = model.model_.predict(x)[400:]
    assert_near(model.predict(x[400:]), whole, 1e-9)
    assert_near(model.predict(x[400:], prefix=x[:400]), whole, 1e-9)
    assert_near(model.set_params(follows_training=False).predict(x[400:])[40:, 0], y[440:, 0], 0.02)

    pipeline = make_pipeline(
        StandardScaler(), ESNRegressor(40, follows_training=True, random_state=0)
    )
    grid = {"esnregressor__spectral_radius": [0.0, 0.5]}
    assert GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2)).fit(x, y[:, 0]).best_score_ > 0.9
