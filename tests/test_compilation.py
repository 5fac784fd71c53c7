"""What is compiled, and when."""

from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pytest
import zoo
from common import WAITING, WAITING_START, compilations, normal

import genem
from genem.models import KnownVarianceMixture


def test_an_equal_model_on_the_same_shape_compiles_nothing():
    calls = []

    class Counted(zoo.NormalsPartlyByGradient):
        def __init__(self):
            self.table, self.link = np.arange(3.0), lambda x: x

        def m_step(self, params, expect):
            calls.append(1)
            return super().m_step(params, expect)

    with compilations() as compiled:
        genem.fit(Counted(), WAITING, optimizer=optax.adam(0.1))
    assert compiled
    calls.clear()
    with compilations() as compiled:
        options = {"seed": 5, "tol": 1e-11, "max_iter": 777, "accelerate": False}
        genem.fit(Counted(), WAITING + normal(272), optimizer=optax.adam(0.1), **options)
    assert (compiled, len(calls)) == ([], 1)  # one trace shows that it is the same

    chex.clear_trace_counter()
    once = jax.jit(chex.assert_max_traces(lambda m, x: genem.step(zoo.Normals(), m, x), n=1))
    for shift in 0, 1:
        once(WAITING_START, WAITING + shift)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(genem._core.compiled, "_MOST_OF_MAPS", 0)
    for _ in range(3):  # only the first call compiles, and only the next one looks
        genem.log_likelihood(KnownVarianceMixture(1, 1.25), {"weights": [1], "means": [0]}, [0.5])
    assert 1 <= len(cleared) <= 2
