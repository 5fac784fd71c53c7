"""`Mixture` fits each of NumPyro's families to its own draws, or refuses it by name."""

import inspect
import warnings
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import mostly_more
from numpyro.distributions import biject_to

import genem
from genem.models import Mixture

KNOWN = {
    **{name: {"total_count": 9} for name in ("BetaBinomial", "BinomialProbs", "BinomialLogits")},
    "Pareto": {"scale": 1.5},
    "Levy": {"loc": 0.0},
}
TOTALS = "MultinomialProbs", "MultinomialLogits", "DirichletMultinomial"
CLASSES = {
    name: family
    for name in dist.__all__
    if isinstance(family := getattr(dist, name), type) and issubclass(family, dist.Distribution)
}
KINKED = "Laplace", "AsymmetricLaplace", "AsymmetricLaplaceQuantile"  # no gradient at the optimum
CODED = "CategoricalLogits", "OrderedLogistic"  # their vectors are as long as a row
QUICK = "MultivariateStudentT", "Weibull"


def refusal(name):
    try:
        Mixture(1, partial(CLASSES[name], **KNOWN.get(name, {})))
    except genem.InputError as error:
        return str(error)


def example(name):
    """With arguments from within their constraints."""
    family, arguments, rng = CLASSES[name], dict(KNOWN.get(name, {})), np.random.default_rng(0)
    accepted = inspect.signature(family).parameters.keys() - arguments.keys()
    others = {"precision_matrix", "scale_tril"} if family is dist.MultivariateNormal else set()
    for argument, constraint in family.arg_constraints.items():
        if argument in accepted - others and not constraint.is_discrete:
            bijection = biject_to(constraint)
            shape = bijection.inverse_shape((3,) * constraint.event_dim)
            arguments[argument] = bijection(rng.uniform(0.3, 1.0, shape))
    return family(**arguments, **({"total_count": 9} if name in TOTALS else {}))


def test_a_refusal_names_the_family():
    refused = {name: text for name in CLASSES if (text := refusal(name))}
    assert {"Uniform", "Wishart", "LKJ", "Independent", "MatrixNormal"} <= refused.keys()
    assert all(name in text for name, text in refused.items())


@pytest.mark.parametrize(
    "name",
    mostly_more(
        [name for name in CLASSES if not refusal(name) and name not in CODED],
        QUICK,
        pytest.mark.sweep,
    ),
)
def test_the_fit_is_a_little_more_likely_than_the_truth(name):
    with jax.enable_x64():
        truth = example(name)
        data = np.asarray(truth.sample(jax.random.key(0), (500,)))
        at_truth = float(truth.log_prob(data).sum())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*grows without bound")
        if name in KINKED:
            warnings.filterwarnings("ignore", "Not stationary.*has a kink")
        if name == "Laplace":  # whose likelihood is flat between the two middle observations
            warnings.filterwarnings("ignore", ".*does not depend on loc")
        result = genem.fit(Mixture(1, partial(CLASSES[name], **KNOWN.get(name, {}))), data)
    assert result.converged or name in KINKED
    if "does not depend on loc" in result.message:
        assert (data < result.params["loc"]).sum() == (data > result.params["loc"]).sum()
    # Twice the gain is chi-squared, with at most as many degrees of freedom as parameters.
    assert -1e-6 < result.log_likelihood - at_truth < result.free_parameters + 6


@pytest.mark.more
@pytest.mark.parametrize("name", CODED)
def test_families_of_codes_reach_the_likelihood_of_the_shares(name):
    codes = np.random.default_rng(0).integers(3, size=(100, 3))
    family = CLASSES[name]
    if name == "OrderedLogistic":  # with two codes, its one predictor makes their shares free
        family, codes = partial(family, cutpoints=np.zeros(1)), codes % 2
    counts = np.bincount(codes.ravel())
    expected = counts @ np.log(counts / counts.sum())
    assert abs(genem.fit(Mixture(1, family), codes).log_likelihood - expected) < 1e-6
