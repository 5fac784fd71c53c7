"""The public parts for authors of models."""

import doctest
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import genem
from genem import extend

OWN = sorted(set(extend.__all__) - set(genem.__all__) - {"Weigh"})


@pytest.mark.parametrize("name", OWN)
def test_each_part_has_an_example_that_holds(name):
    scope = vars(extend) | {"jax": jax, "jnp": jnp, "np": np, "dist": dist, "dataclass": dataclass}
    example = doctest.DocTestParser().get_doctest(getattr(extend, name).__doc__, scope, name, "", 0)
    assert example.examples
    runner = doctest.DocTestRunner(optionflags=doctest.IGNORE_EXCEPTION_DETAIL)
    assert runner.run(example).failed == 0
