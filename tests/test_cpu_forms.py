"""The forms that XLA runs faster on a CPU compute what the plain ones do."""

import jax
import numpy as np
import pytest
from common import normal
from jax import lax
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from genem._core.compiled import compiled
from genem._core.runtime import precision

always_compiled = compiled(calls=np.inf)


@pytest.mark.parametrize("shape", [(), (255,), (256,), (1, 300), (7, 3, 100)])
def test_exponentials_keep_their_shapes_and_values(shape):
    x = 300 * normal(1, *shape)
    with precision("float64"):
        shares, chances = always_compiled(lambda x: (jax.nn.softmax(x, None), lax.logistic(x[0])))(
            x
        )
    assert_allclose(shares, softmax(x), 1e-12, 1e-300, strict=True)
    assert_allclose(chances, expit(x[0]), 1e-12, 1e-300, strict=True)
