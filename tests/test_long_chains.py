"""Chains long enough for the scaled recursions, against hmmlearn's in logarithms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_params, normal
from hmmlearn import hmm
from numpy.testing import assert_allclose

import genem

MODEL = genem.models.HiddenMarkov(2, dist.Normal)
START = {
    "initial": np.array([1.0, 0.0]),
    "transitions": np.array([[0.99, 0.01], [0.2, 0.8]]),
    "loc": np.array([[-1.0], [1.0]]),
    "scale": np.array([[1.0], [2.0]]),
}
LENGTHS = {
    "one": [5001],
    "a few": [3000, 1, 777, 2500],
    "many": [1, *range(20, 120)],
    "in parts": [2, *range(200, 350)],
}


def make_peer(start, **options):
    peer = hmm.GaussianHMM(2, n_iter=1, init_params="", covars_prior=0, **options)
    peer.startprob_, peer.transmat_ = start["initial"], start["transitions"]
    peer.means_, peer.covars_ = start["loc"], start["scale"] ** 2
    return peer


def parameters(peer):
    values = peer.startprob_, peer.transmat_, peer.means_, peer.covars_[:, 0] ** 0.5
    return dict(zip(START, values, strict=True))


def by_hmmlearn(start, sequences):
    peer = make_peer(start).fit(np.concatenate(sequences), list(map(len, sequences)))
    return parameters(peer), peer.monitor_.history[0]


@pytest.mark.parametrize("name", LENGTHS)
@pytest.mark.parametrize("back", [0.2, 1e-70, 0.0])
def test_an_update(name, back):
    """With no way back, the middle third decides against both ends, past any underflow."""
    sequences = [
        normal(n, 1, seed=n) + np.where(np.arange(n) * 3 // n == 1, 6, -1)[:, None]
        for n in LENGTHS[name]
    ]
    weights = 1 + np.arange(len(sequences)) % 2
    start = START | {"transitions": np.array([[0.99, 0.01], [back, 1 - back]])}
    start |= {"initial": np.array([0.7, 0.3])} if back == 1e-70 else {}
    copies = [sequence for sequence, w in zip(sequences, weights, strict=True) for _ in range(w)]
    expected, total = by_hmmlearn(start, copies)
    assert_params(genem.step(MODEL, start, sequences, weights=weights), expected, 1e-8, 1e-12)
    found = genem.log_likelihood(MODEL, start, sequences, weights=weights)
    assert_allclose(found, total, rtol=1e-11)


@pytest.mark.more
def test_the_gradient_through_cut_lanes():
    steps, nudge = normal(5001, 1), np.array([[0], [1e-4]])
    up, down = (by_hmmlearn(START | {"loc": START["loc"] + s * nudge}, [steps])[1] for s in (1, -1))
    gradient = genem.stationarity(MODEL, START, steps).gradient
    assert_allclose(gradient["loc"][1], (up - down) / 2e-4, rtol=1e-6)


@pytest.mark.more
def test_known_states_give_their_own_counts():
    steps, states = normal(5001, 1), np.arange(5001) // 7 % 2
    found = genem.step(MODEL, START, steps, labels=states)
    counts = np.histogram2d(states[:-1], states[1:], 2)[0]
    assert_allclose(found["transitions"], counts / counts.sum(1, keepdims=True), rtol=1e-12)
    assert_allclose(found["loc"], [steps[states == k].mean(0) for k in (0, 1)], rtol=1e-10)


@pytest.mark.parametrize("back", [0.2, 0.0])
def test_a_known_state_that_cannot_be(back):
    """The second sequence is said to begin in a state of initial probability 0."""
    sequences, labels = [normal(5001, 1), normal(9, 1)], [np.full(5001, -1), np.ones(9, int)]
    start = START | {"transitions": np.array([[0.99, 0.01], [back, 1 - back]])}
    assert genem.log_likelihood(MODEL, start, sequences, labels=labels) == -np.inf
    with pytest.raises(genem.InputError, match="row 5001"):
        genem.step(MODEL, start, sequences, labels=labels)
    found = genem.step(MODEL, start, sequences, labels=labels, weights=[1, 0])
    assert_params(found, by_hmmlearn(start, sequences[:1])[0], 1e-8, 1e-12)


@pytest.mark.more
def test_the_manuals_table_of_what_corresponds_in_hmmlearn():
    sequences = [normal(n, 1, seed=n) for n in (40, 25)]
    flat = np.concatenate(sequences), [40, 25]
    peer = make_peer(START, params="mc")
    peer.fit(*flat)
    fixed = {name: START[name] for name in ("initial", "transitions")}
    result = genem.fit(MODEL, sequences, init=START, fixed=fixed, tol=0, max_iter=1)
    assert_params(result.params, parameters(peer), 1e-9)
    assert_allclose(np.concatenate(result.predict()), peer.predict(*flat))
    assert_allclose(np.concatenate(result.posterior()), peer.predict_proba(*flat), atol=1e-12)
    assert_allclose(result.score().sum(), peer.score(*flat), rtol=1e-12)
