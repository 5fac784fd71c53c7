"""The estimator, against scikit-learn's own and its checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import FAITHFUL, FAITHFUL_START, GAPS, assert_rises, mixture_log_joint
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn import mixture
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import genem
from genem.sklearn import GaussianMixture

# At most 256 rows of two columns, so that these tests share compiled code.
X, HOLES = FAITHFUL[:250], GAPS[:250]
PRECISIONS = {
    "full": np.linalg.inv(FAITHFUL_START["covariances"]),
    "tied": np.array([[1, -0.02], [-0.02, 0.01]]),
    "diag": np.array([[1, 0.01], [2, 0.02]]),
    "spherical": np.array([0.1, 0.05]),
}
FITTED = "weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"


def started(kind="full", **options):
    start = {"weights_init": [0.4, 0.6], "means_init": FAITHFUL_START["means"]}
    start |= {"covariance_type": kind, "precisions_init": PRECISIONS[kind]}
    return {"n_components": 2} | start | options


def unfinished(estimator, data=X):
    with pytest.warns(ConvergenceWarning):
        assert not estimator.fit(data).converged_
    return estimator


def assert_same_fit(found, expected, rtol=1e-9):
    for name in FITTED:
        assert_allclose(getattr(found, name), getattr(expected, name), rtol, 1e-14, err_msg=name)


def params_of(estimator):
    return {name: getattr(estimator, name + "_") for name in FAITHFUL_START}


@parametrize_with_checks([GaussianMixture()])
@pytest.mark.more
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_no_argument_is_new():
    """The constructor is inherited, and an argument that it gained would be ignored."""
    known = "n_components covariance_type tol reg_covar max_iter n_init init_params weights_init"
    known += " means_init precisions_init random_state warm_start verbose verbose_interval"
    assert sorted(GaussianMixture().get_params()) == sorted(known.split())


@pytest.mark.parametrize("kind", PRECISIONS)
def test_plain_updates_are_those_of_scikit_learn(kind):
    options = started(kind, tol=0, max_iter=2, reg_covar=0, random_state=0)
    ours, theirs = (unfinished(c(**options)) for c in (GaussianMixture, mixture.GaussianMixture))
    assert_same_fit(ours, theirs)
    assert ours.n_iter_ == theirs.n_iter_
    assert_allclose(ours.lower_bounds_, [theirs.lower_bounds_[1], theirs.score(X)])
    assert_allclose(ours.lower_bound_, theirs.score(X))
    for method in "predict", "predict_proba", "score_samples", "score", "aic", "bic":
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), 1e-8, 1e-12)
    assert_allclose(ours.sample(5)[0], theirs.sample(5)[0])


@pytest.mark.parametrize("kind", ["tied", "spherical", "full", "diag"])
def test_reg_covar_is_added_to_each_variance(kind):
    """From equal covariances, its part in the E-step cancels."""
    options = started(kind, tol=0, max_iter=1, reg_covar=0.5)
    if kind != "tied":
        options["precisions_init"] = PRECISIONS[kind][[0, 0]]
    assert_same_fit(*(unfinished(c(**options)) for c in (GaussianMixture, mixture.GaussianMixture)))


def test_reg_covar_has_an_objective():
    fitted = GaussianMixture(**started(reg_covar=0.5, tol=1e-15)).fit(X)
    penalties = 0.5 * np.trace(np.linalg.inv(fitted.covariances_), axis1=1, axis2=2) / 2
    log_joint = mixture_log_joint(params_of(fitted), X)
    assert_rises(fitted.lower_bounds_)
    assert_allclose(fitted.lower_bounds_[-1], special.logsumexp(log_joint - penalties, 1).mean())
    assert_allclose(fitted.lower_bound_, special.logsumexp(log_joint, 1).mean())
    for k, shares in enumerate(special.softmax(log_joint - penalties, 1).T):
        scatter = np.cov(X.T, aweights=shares, bias=True)
        assert_allclose(fitted.covariances_[k], scatter + 0.5 * np.eye(2), 1e-6)


def test_reg_covar_holds_a_constant_column():
    flat = X * [0, 1]
    assert_allclose(GaussianMixture(2, random_state=0).fit(flat).covariances_[:, 0, 0], 1e-6)
    with pytest.warns(ConvergenceWarning, match="column 0 is constant.*reg_covar"):
        assert not GaussianMixture(2, reg_covar=0, random_state=0).fit(flat).converged_


@pytest.mark.parametrize("start", ["kmeans", "k-means++", "random", "random_from_data"])
def test_each_start_reaches_the_optimum(start):
    options = {"init_params": start, "tol": 1e-12, "max_iter": 500, "random_state": 0}
    ours = GaussianMixture(2, **options).fit(X)
    assert ours.converged_
    assert_allclose(ours.score(X), mixture.GaussianMixture(**started(tol=1e-12)).fit(X).score(X))


def test_the_defaults_stop_within_tol_of_the_optimum():
    optimum = mixture.GaussianMixture(**started(tol=1e-12)).fit(X).score(X)
    assert_allclose(GaussianMixture(2, random_state=0).fit(X).lower_bound_, optimum, 0, 1e-3)


def test_tol_is_per_row():
    loose, tight = (GaussianMixture(**started(tol=tol)).fit(X) for tol in (0.1, 1e-12))
    scaled = GaussianMixture(**started(tol=0.1)).fit(X, sample_weight=np.full(len(X), 1e6))
    assert loose.n_iter_ == scaled.n_iter_ < tight.n_iter_


def test_the_starts():
    def start(**options):
        defaults = {"max_iter": 0, "init_params": "random_from_data", "random_state": 0}
        return GaussianMixture(2, **defaults | options).fit(X)

    first = start()
    assert all((mean == X).all(1).any() for mean in first.means_)
    assert_array_equal(start().means_, first.means_)
    assert not np.array_equal(start(random_state=1).means_, first.means_)
    assert start(n_init=20).lower_bound_ > first.lower_bound_
    partial = start(weights_init=[0.2, 0.8])
    assert_allclose(partial.weights_, [0.2, 0.8])
    assert_array_equal(partial.means_, first.means_)
    assert_allclose(start(means_init=X[:2], n_init=3).means_, X[:2])


def test_warm_starts_add_up():
    warm = GaussianMixture(**started(tol=0, max_iter=1, warm_start=True))
    for _ in range(3):
        unfinished(warm)
    assert_same_fit(warm, unfinished(GaussianMixture(**started(tol=0, max_iter=3))))


def test_weights_are_frequencies():
    counts = np.random.default_rng(0).integers(3, size=120)
    copies, options = X[:120].repeat(counts, 0), started(tol=0, max_iter=2, reg_covar=0)
    theirs = unfinished(mixture.GaussianMixture(**options), copies)
    with pytest.warns(ConvergenceWarning):
        ours = GaussianMixture(**options).fit(X[:120], sample_weight=counts)
    assert_same_fit(ours, theirs)
    assert_allclose(ours.lower_bound_, theirs.score(copies))
    for method in "score", "aic", "bic":
        found = getattr(ours, method)(X[:120], sample_weight=counts)
        assert_allclose(found, getattr(theirs, method)(copies))


def test_missing_cells_are_integrated_out():
    def log_likelihood(params):
        def of_row(row, seen):
            parts = zip(*params.values(), strict=True)
            normals = [(w, m[seen], c[np.ix_(seen, seen)]) for w, m, c in parts]
            return sum(w * stats.multivariate_normal.pdf(row[seen], m, c) for w, m, c in normals)

        return np.log([of_row(r, s) if (s := ~np.isnan(r)).any() else 1 for r in HOLES])

    fitted = GaussianMixture(**started(tol=1e-14)).fit(HOLES)
    params = params_of(fitted)
    scores = log_likelihood(params)
    assert_allclose(fitted.score_samples(HOLES), scores, atol=1e-12)
    for name in "means", "covariances":
        for factor in 0.999, 1.001:
            assert log_likelihood(params | {name: factor * params[name]}).sum() < scores.sum()


def test_a_search_over_a_pipeline():
    def search(kind):
        pipeline = make_pipeline(StandardScaler(), kind(random_state=0, tol=1e-12, reg_covar=0))
        grid = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2]}, cv=3)
        return grid.fit(pd.DataFrame(X, columns=["eruption", "wait"]))

    ours, theirs = search(GaussianMixture), search(mixture.GaussianMixture)
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, theirs)), rtol=1e-6)
    best = ours.best_estimator_[-1]
    assert_same_fit(pickle.loads(pickle.dumps(best)), best)
    assert clone(best).get_params() == best.get_params()


def test_verbose_reports_at_the_interval(capsys):
    options = started(tol=0, max_iter=3, reg_covar=0)
    unfinished(GaussianMixture(**options))
    assert not capsys.readouterr().out
    unfinished(GaussianMixture(**options, verbose=1, verbose_interval=2))
    bounds = unfinished(mixture.GaussianMixture(**options)).lower_bounds_
    expected = [f"Update {t}: objective {bounds[t]:.6f}" for t in (0, 2)]
    assert capsys.readouterr().out.splitlines()[:-1] == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"precisions_init": -PRECISIONS["full"]}, "precisions_init"),
        ({"precisions_init": [[[1, 0.5], [0, 1]]] * 2}, "precisions_init"),
        ({"precisions_init": [1, 1]}, "precisions_init"),
        ({"weights_init": [0.5, 0.9]}, "weights"),
        ({"weights_init": [0, 1]}, "stay empty"),
        ({"means_init": np.ones((3, 2))}, "means"),
        ({"n_components": 251}, "distinct rows"),
    ],
)
def test_a_bad_start_is_refused(options, cause):
    with pytest.raises(genem.InputError, match=cause):
        GaussianMixture(**started(**options)).fit(X)


def test_what_is_no_fit_says_so():
    with pytest.warns(ConvergenceWarning, match="saddle"):
        assert not GaussianMixture(2, means_init=X[[0, 0]]).fit(X).converged_
    with pytest.raises(genem.InputError, match="overflows"):
        GaussianMixture(2).fit(X * 1e200)


def test_numpy_integers_are_integers():
    options = {"n_components": np.int64(2), "max_iter": np.int64(50), "n_init": np.int64(1)}
    assert GaussianMixture(**options, random_state=0).fit(FAITHFUL).converged_
