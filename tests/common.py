"""Data, reference answers and independent computations that several test files use."""

import json
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import genem

ROOT = Path(__file__).parent.parent
ANSWERS = json.loads((ROOT / "tests/answers.json").read_text())  # each entry names its program

FAITHFUL = genem.datasets.faithful()
WAITING = FAITHFUL[:, 1]
GAPS = np.where(np.random.default_rng(0).random(FAITHFUL.shape) < 0.15, np.nan, FAITHFUL)
DEATHS, DAYS = genem.datasets.deaths()

FAITHFUL_START = {
    "weights": np.array([0.5, 0.5]),
    "means": np.array([[2.5, 60.0], [4.0, 75.0]]),
    "covariances": np.array([np.diag([1.0, 100.0])] * 2),
}
WAITING_START = {"weights": [0.5, 0.5], "means": [50.0, 70.0], "sds": [10.0, 10.0]}
DEATHS_START = {"weights": [0.3, 0.7], "rates": [1.0, 2.5]}


@dataclass(frozen=True)
class RowWise:
    """A program without its kernel."""

    model: object

    def reads_sequences(self, steps):
        return hasattr(self.model, "reads_sequences") and self.model.reads_sequences(steps)

    def bind(self, data):
        bound = self.model.bind(data)
        return type("Plain", (type(bound),), {"block_kernel": None, "bind": None})(**vars(bound))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def two_clusters(shift, rows=272):
    """Equal halves with unit spread, the second moved by `shift`; and which half each row is in."""
    half = np.arange(rows) % 2
    return normal(rows, len(shift)) + np.outer(half, shift), half


def mixture_log_joint(params, data):
    """(n, K) for full covariances, by SciPy."""
    parts = zip(params["weights"], params["means"], params["covariances"], strict=True)
    return np.transpose(
        [np.log(w) + stats.multivariate_normal(m, c).logpdf(data) for w, m, c in parts]
    )


def mixture_log_likelihood(params, data):
    return special.logsumexp(mixture_log_joint(params, data), axis=1).sum()


def in_order(params, key="means"):
    """Components sorted by the first entry of one parameter."""
    order = np.argsort(np.reshape(params[key], (len(params[key]), -1))[:, 0])
    return {name: value[order] for name, value in params.items()}


def assert_params(found, expected, rtol=1e-7, atol=0):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=rtol, atol=atol, err_msg=name)


def assert_rises(history):
    """No fall beyond the rounding of the sum itself."""
    history = np.asarray(history)
    assert np.diff(history).min() >= -256 * np.finfo(history.dtype).eps * abs(history).max()


def assert_same_partition(found, expected):
    assert len({*zip(found, expected, strict=True)}) == len({*expected}) == len({*found})


def troubled(pattern, *arguments, **options):
    """A fit that must warn with `pattern`, and must not claim to have converged."""
    with pytest.warns(genem.FitWarning) as caught:
        result = genem.fit(*arguments, **options)
    assert any(pattern in str(warning.message) for warning in caught), result.message
    assert not result.converged
    return result


@contextmanager
def compilations():
    """The names of the functions that XLA compiles meanwhile, in any thread."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def mostly_more(values, quick, mark=pytest.mark.more):
    """Parameters of a test, of which `make test` runs only the `quick` ones."""
    return [pytest.param(v, marks=[] if v in quick else mark) for v in values]


def maximum_of(log_likelihood, start, tolerance=1e-10):
    """By SciPy."""
    options = {"xatol": 1000 * tolerance, "fatol": tolerance, "maxfev": 3000}
    return -optimize.minimize(
        lambda v: -log_likelihood(*v), start, method="Nelder-Mead", options=options
    ).fun
