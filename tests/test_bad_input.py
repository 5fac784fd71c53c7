"""Each mistake gets an `InputError` that names its cause."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from common import FAITHFUL, FAITHFUL_START, WAITING, WAITING_START, normal

import genem
from genem.models import FourCandidates, GaussianMixture, KnownVarianceMixture

PAIR = GaussianMixture(2)


def spoiled(value, dtype=float):
    data = FAITHFUL.astype(dtype)
    data[5, 1] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled(np.inf), "row 5, column 1: inf"),
        (spoiled("long", object).tolist(), "row 5, column 1: 'long' is not a real number"),
        ([1.0, 2j], "row 1: 2j"),
        ([[1, 2], [3]], "row 1: its shape is"),
        ([], "no rows"),
        (np.zeros((0, 2)), "no rows"),
        (3.0, "no rows"),
        (np.zeros((4, 2, 2)), "must be rows x columns"),
        ([1.0] * 40, "1 distinct rows, fewer than the 2 components"),
        ((WAITING, WAITING), "Pass columns as a dict"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        (np.array(["2020-01-01"] * 3, "datetime64[D]"), "dates"),
        (np.zeros((2, 50_000)), "limit .* is 2048. Use covariance='diag'"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(genem.InputError, match=message):
        genem.fit(PAIR, data)


@pytest.mark.parametrize(
    "data", [spoiled(np.nan), spoiled(None, object), np.ma.masked_equal(spoiled(-1), -1)]
)
def test_a_missing_cell_in_a_model_that_takes_none(data):
    with pytest.raises(genem.InputError, match="row 5, column 1: nan is a missing cell"):
        genem.fit(zoo.Factors(), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {"weights": [2, 3]}}, "weights is .* sum to 1"),
        (
            {"init": {"covariances": [np.eye(2), [[1, 2], [2, 1]]]}},
            r"covariances\[1\] .* positive definite",
        ),
        (
            {"init": {"covariances": [[[1, 0.5], [0, 1]], np.eye(2)]}},
            r"covariances\[0\] .* symmetric",
        ),
        ({"init": {"mean": [[1, 2], [3, 4]]}}, "'mean'.* Did you mean 'means'"),
        ({"init": {"means": [1, 2]}}, r"'means'\] has shape \(2,\).* needs \(2, 2\)"),
        ({"init": {"means": [[1, np.nan], [3, 4]]}}, r"means\[0, 1\] is nan"),
        ({"init": "best"}, "named starts.*'kmeans'"),
        ({"init": [0, 1]}, "272 rows"),
        ({"init": [0] * 272}, "no row in state 1"),
        ({"init": [0, 2] * 136}, "init, row 1: 2 is not a state"),
        ({"init": FAITHFUL_START, "restarts": 5}, "nothing to vary"),
        ({"fixed": {"weight": [0.5, 0.5]}}, "Did you mean 'weights'"),
        ({"fixed": {"weights": [1.5, np.nan]}}, "fixed: weights"),
        ({"fixed": {"weights": [0.2, 0.2]}}, "fixed: weights"),
        ({"weights": np.ones(271)}, "272 rows"),
        ({"weights": np.r_[1, -1, np.ones(270)]}, "weights, row 1: -1"),
        ({"weights": np.zeros(272)}, "All weights are 0"),
        ({"labels": [0, 2] * 136}, "labels, row 1: 2 is not a state"),
        ({"labels": [0, 0.5] * 136}, "labels, row 1: 0.5"),
        ({"seed": 1.5}, "seed"),
        ({"restarts": 0}, "restarts"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"stop": "soon"}, "stop"),
        ({"dtype": "int32"}, "dtype"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(genem.InputError, match=message):
        genem.fit(PAIR, FAITHFUL, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianMixture(0), "components"),
        (lambda: GaussianMixture(2, "round"), "covariance"),
        (lambda: KnownVarianceMixture(2, -1.0), "sigma"),
        (lambda: genem.fit(GaussianMixture, FAITHFUL), "instance"),
        (lambda: genem.fit(zoo.Enumerated(), WAITING), "no method log_joint"),
        (lambda: genem.fit(FourCandidates(), [1, 2, 3]), "four counts"),
        (lambda: genem.fit(FourCandidates(), [1, -2, 3, 4]), "row 0, column 1: -2"),
        (lambda: genem.fit(FourCandidates(), [1, 2, 3.5, 4]), "row 0, column 2: 3.5"),
        (lambda: genem.fit(FourCandidates(), [1, 2, 3, 4], labels=[0]), "fixed number of states"),
        (lambda: genem.fit(zoo.Poissons(), [1.0, 2, -1, 4]), "row 2: -1.0 has probability 0"),
        (lambda: genem.fit(zoo.Poissons(), [1.0, 2, 3, 4.5]), "row 3: 4.5 has probability 0"),
        (lambda: genem.fit(zoo.Normals(), FAITHFUL, init=WAITING_START), "shape"),
        (lambda: genem.fit(PAIR, spoiled(1e60), dtype="float32"), "row 5, column 1.* float32"),
        (
            lambda: genem.step(PAIR, {"weights": [0.5, 0.5]}, FAITHFUL),
            "lacks 'covariances', 'means'",
        ),
        (lambda: genem.posterior(PAIR, FAITHFUL_START, normal(9, 3)), "on these data needs"),
        (lambda: genem.elbo(PAIR, FAITHFUL_START, FAITHFUL, np.ones((272, 2))), "q, row 0"),
    ],
)
def test_bad_calls(make, message):
    with pytest.raises(genem.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        ({"init": None}, {}, "no init method"),
        ({"init": None}, {"init": {"weights": [0.5, 0.5], "sds": [1, 1]}}, "reads 'means'"),
        ({"constraints": {"sd": dist.constraints.positive}}, {}, "Did you mean 'sds'"),
        ({"constraints": {"sds": dist.constraints.sphere}}, {}, "bijection"),
        ({"posterior": lambda *_: jnp.ones(2) / 2}, {}, "NumPyro distribution"),
        (
            {"log_joint": lambda *_: jnp.ones(3), "posterior": lambda *_: dist.Bernoulli(0.5)},
            {},
            "sum missing",
        ),
        ({"m_step": lambda *_: {"sd": jnp.ones(2)}}, {}, "m_step names 'sd'"),
        ({"m_step": lambda *_: {"sds": 1.0}}, {}, "m_step returns 'sds' with shape"),
    ],
)
def test_bad_models(members, options, message):
    with pytest.raises(genem.InputError, match=message):
        genem.fit(type("Broken", (zoo.Normals,), members)(), WAITING, **options)


class Items(zoo.Enumerated):
    """Two answers with three levels each, looked up by their codes."""

    constraints = {"levels": dist.constraints.simplex}

    def log_joint(self, params, x, z):
        return jnp.log(params["levels"][z, x.astype(int)] / 2**0.5).sum()


def test_codes_unseen_or_out_of_range():
    params = {"levels": [[0.5, 0.5, 0], [0.2, 0.8, 0]]}
    assert genem.log_likelihood(Items(), params, [[0, 1], [1, 2]]) == -np.inf
    with pytest.raises(genem.InputError, match="row 1, column 1: 2 has probability 0"):
        genem.posterior(Items(), params, [[0, 1], [1, 2]])
    for code in 3, 3.0:
        with pytest.raises(
            genem.InputError, match=f"row 1, column 0: {code} makes the model index"
        ):
            genem.log_likelihood(Items(), params, [[0, 1], [code, 1]])


def test_large_integers_do_not_wrap_in_single_precision():
    class Squares(zoo.Enumerated):
        def log_joint(self, params, x, z):
            return params["a"] * x**2 - jnp.log(2)

    assert genem.log_likelihood(Squares(), {"a": -1}, [2**16], dtype="float32") == -(2.0**32)
