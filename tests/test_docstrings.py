"""Every public name explains its arguments, and has an example that holds."""

import doctest
import inspect
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import genem
import genem.plot
import genem.sklearn

WITH_METHODS = genem.Result, genem.Selection, genem.Bootstrap, genem.Uncertainty
WITH_METHODS += (genem.sklearn.GaussianMixture,)
INTERFACES = "Expect", "Kernel", "Params", "Weigh"
PUBLIC = {
    item.__qualname__ + ("" if module is not genem.sklearn else " (sklearn)"): item
    for module in (genem, genem.extend, genem.models, genem.plot, genem.sklearn)
    for name in module.__all__
    if name not in INTERFACES and callable(item := getattr(module, name))
} | {
    item.__qualname__: item
    for owner in WITH_METHODS
    for name, item in vars(owner).items()
    if inspect.isfunction(item) and not name.startswith(("_", "set_"))
}
PUBLIC |= {
    name: item
    for name, item in vars(genem.datasets).items()
    if inspect.isfunction(item) and not name.startswith("_")
}
PUBLIC |= {
    name: getattr(genem.models.GaussianMixture, name) for name in ("marginal", "conditional")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_arguments_are_explained(name):
    item = PUBLIC[name]
    assert ">>>" in item.__doc__
    if inspect.isfunction(item) or item.__module__.startswith("genem.models"):
        for argument in inspect.signature(item).parameters.keys() - {"self"}:
            assert f"{argument}: " in item.__doc__


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in genem.extend.__all__ else pytest.mark.more) for n in PUBLIC],
)
def test_the_example_holds(name):
    scope = vars(genem.extend) | vars(genem.models) | vars(genem)
    scope |= {"jax": jax, "jnp": jnp, "np": np, "dist": dist, "dataclass": dataclass}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, "", 0)
    runner = doctest.DocTestRunner(optionflags=doctest.IGNORE_EXCEPTION_DETAIL)
    assert runner.run(example).failed == 0
