"""Hidden Markov models, against hmmlearn and against a sum over all paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ANSWERS, assert_params, assert_rises, normal
from hmmlearn import hmm
from numpy.testing import assert_allclose
from scipy import special, stats

import genem
from genem.models import HiddenMarkov

CHAIN = {"initial": np.array([0.6, 0.4]), "transitions": np.array([[0.7, 0.3], [0.2, 0.8]])}
START = CHAIN | {"loc": np.array([-1.0, 1.0]), "scale": np.array([1.0, 2.0])}
MODEL = HiddenMarkov(2, dist.Normal)
LENGTHS = [1, 3, 7, 20]
rng = np.random.default_rng(0)


@pytest.mark.more
def test_geyser():
    expected = ANSWERS["geyser"]
    result = genem.fit(MODEL, genem.datasets.geyser()["waiting"])
    assert result.converged
    assert result.free_parameters == 7
    assert_allclose(result.log_likelihood, expected["log_likelihood"], 0, 1e-6)
    assert_allclose(result.params["loc"], expected["means"], rtol=1e-3)
    assert_allclose(result.params["scale"] ** 2, expected["variances"], rtol=1e-3)
    assert_allclose(result.params["transitions"], expected["transitions"], rtol=1e-3, atol=1e-8)


PEERS = {  # the family, data, a start, the peer, and its parameters from ours
    "gaussian": (
        dist.Normal,
        normal(31, 2),
        {"loc": normal(2, 2, seed=1), "scale": np.ones((2, 2))},
        lambda **options: hmm.GaussianHMM(covars_prior=0, min_covar=0, **options),
        lambda p: {"means_": p["loc"], "_covars_": p["scale"] ** 2},
    ),
    "poisson": (
        dist.Poisson,
        rng.poisson(4, (31, 1)),
        {"rate": np.array([[2.0], [6.0]])},
        hmm.PoissonHMM,
        lambda p: {"lambdas_": p["rate"]},
    ),
    "categorical": (
        dist.Categorical,
        rng.integers(3, size=31),
        {"probs": np.array([[0.5, 0.3, 0.2], [0.1, 0.3, 0.6]])},
        hmm.CategoricalHMM,
        lambda p: {"emissionprob_": p["probs"]},
    ),
}


@pytest.mark.parametrize("name", PEERS)
def test_it_follows_hmmlearn_update_for_update(name):
    family, steps, start, make_peer, translate = PEERS[name]

    def attributes(params):
        return translate(params) | {
            "startprob_": params["initial"],
            "transmat_": params["transitions"],
        }

    params, peer = CHAIN | start, make_peer(n_components=2, n_iter=1, init_params="")
    vars(peer).update(attributes(params))
    for _ in range(5):
        params = genem.step(
            HiddenMarkov(2, family), params, np.split(steps, np.cumsum(LENGTHS)[:-1])
        )
        peer.fit(steps.reshape(31, -1), LENGTHS)
        assert_params(attributes(params), {n: vars(peer)[n] for n in attributes(params)}, rtol=1e-9)


def over_paths(emissions, initial, transitions):
    """All paths, and the joint probability of each. `transitions` has a matrix for each step."""
    paths = np.array(list(itertools.product(range(len(initial)), repeat=len(emissions))))
    times = np.arange(len(emissions))
    moves = transitions[times[1:], paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, initial[paths[:, 0]] * moves * emissions[times, paths].prod(1)


def of_start(steps, labels):
    emissions = np.nan_to_num(stats.norm(START["loc"], START["scale"]).pdf(steps[:, None]), nan=1)
    emissions *= (labels[:, None] == -1) | (labels[:, None] == [0, 1])
    return over_paths(
        emissions, CHAIN["initial"], np.tile(CHAIN["transitions"], (len(steps), 1, 1))
    )


def margins(paths, joint):
    return np.einsum("p,ptk->tk", joint, np.eye(2)[paths]) / joint.sum()


def test_tiny_chains_with_missing_steps_and_known_states():
    sequences = [
        np.array([0.3]),
        np.array([np.nan, 2, -1]),
        np.array([-2, 1, np.nan, 0, 3, -1, 0.5]),
    ]
    labels = [np.array([-1]), np.array([-1, -1, 1]), np.array([-1, 0, -1, -1, -1, -1, -1])]
    result = genem.fit(
        MODEL, sequences, labels=labels, weights=[2, 1, 3], init=START, max_iter=0, tol=0
    )
    found = (
        result.score(),
        result.posterior(),
        result.predict(),
        result.filter(),
        result.forecast(2),
    )
    totals = []
    for steps, known, score, smoothed, path, filtered, ahead in zip(
        sequences, labels, *found, strict=True
    ):
        paths, joint = of_start(steps, known)
        totals.append(np.log(joint.sum()))
        assert_allclose(score, totals[-1])
        assert_allclose(smoothed, margins(paths, joint), atol=1e-14)
        assert path.tolist() == paths[joint.argmax()].tolist()
        so_far = [margins(*of_start(steps[: t + 1], known[: t + 1]))[-1] for t in range(len(steps))]
        assert_allclose(filtered, so_far, atol=1e-14)
        states = so_far[-1] @ np.array(
            [np.linalg.matrix_power(CHAIN["transitions"], h) for h in (1, 2)]
        )
        assert_allclose(ahead.states, states)
        assert_allclose(ahead.values, states @ START["loc"])
    assert_allclose(result.log_likelihood, np.dot([2, 1, 3], totals))


def test_transitions_that_follow_a_covariate_and_a_second_latent():
    @genem.program
    def model(row):
        outlier = genem.latent("outlier", dist.Bernoulli(0.1))
        transitions = jax.nn.softmax(genem.param("effects", (2, 2)) * row["x"])
        state = genem.markov("state", jnp.array([0.6, 0.4]), transitions)
        genem.observe("y", dist.Normal(genem.param("means", 2)[state], 1 + 4 * outlier), row["y"])

    data, params = (
        {"x": normal(6), "y": 2 * normal(6, seed=1)},
        {"effects": normal(2, 2, seed=2), "means": [-1, 1]},
    )
    emissions = stats.norm([[-1], [1]], [1, 5]).pdf(data["y"][:, None, None]) @ [0.9, 0.1]
    transitions = special.softmax(params["effects"] * data["x"][:, None, None], -1)
    paths, joint = over_paths(emissions, CHAIN["initial"], transitions)
    assert genem.explain(model, [data, data]).e_step["state"] == "forward-backward"
    assert_allclose(genem.log_likelihood(model, params, [data, data]), 2 * np.log(joint.sum()))
    smoothed = genem.posterior(model, params, data).reshape(6, 2, 2).sum(-1)
    assert_allclose(smoothed, margins(paths, joint))


@pytest.mark.more
def test_a_ring_with_sharp_emissions_in_float32():
    ring = (np.eye(3) + np.roll(np.eye(3), 1, 1)) / 2
    steps = 100.0 * (np.arange(120) // 4 % 3) + normal(120)
    steps[4:8] = 200 + normal(
        4
    )  # 0, 2, 2, 0: the chain must pass through a state that does not fit
    start = {"initial": [1, 0, 0], "transitions": ring, "loc": [0, 100, 200], "scale": [1, 1, 1]}
    result = genem.fit(HiddenMarkov(3, dist.Normal), steps, init=start, dtype="float32")
    peer = hmm.GaussianHMM(3)
    vars(peer).update(
        startprob_=np.eye(3)[0], transmat_=ring, means_=100.0 * np.c_[:3], _covars_=np.ones((3, 1))
    )
    assert_allclose(result.history[0], peer.score(steps[:, None]), rtol=1e-5)
    assert_rises(result.history)
    assert result.converged
    assert result.free_parameters == 3 + 6
    assert (result.params["transitions"][ring == 0] == 0).all()
    path = result.predict()
    assert ring[path[:-1], path[1:]].all()


def test_a_long_sequence_in_float32_has_its_likelihood_and_finite_gradients():
    steps = 2 * normal(50_000)
    params = START | {"transitions": np.array([[0.9, 0.1], [0.0, 1.0]])}
    peer = hmm.GaussianHMM(2)
    vars(peer).update(startprob_=params["initial"], transmat_=params["transitions"])
    vars(peer).update(means_=params["loc"][:, None], _covars_=params["scale"][:, None] ** 2)
    total, gradient = jax.jit(jax.value_and_grad(lambda p: genem.log_likelihood(MODEL, p, steps)))(
        params
    )
    assert total.dtype == np.float32
    assert_allclose(total, peer.score(steps[:, None]), rtol=1e-5)
    assert all(np.isfinite(value).all() for value in gradient.values())


def test_memory_follows_the_steps_and_not_their_square_or_the_longest():
    sequences, count = [normal(20_000), *normal(2000, 10)], 32
    params = {
        "initial": np.full(count, 1 / count),
        "transitions": np.full((count, count), 1 / count),
    }
    params |= {"loc": normal(count), "scale": np.ones(count)}
    update = jax.jit(lambda p: genem.step(HiddenMarkov(count, dist.Normal), p, sequences))
    numbers = update.lower(params).compile().memory_analysis().temp_size_in_bytes / 4
    assert numbers < 40_000 * count * 16  # pairs of states would take twice this, and padding more


def test_a_sample_moves_by_the_transitions():
    params = CHAIN | {"loc": [0, 100], "scale": [1, 1]}
    states = (
        genem.fit(MODEL, genem.datasets.geyser()["waiting"], init=params, max_iter=0, tol=0).sample(
            20_000
        )
        > 50
    )
    staying = [np.mean(states[1:][states[:-1] == k] == k) for k in (0, 1)]
    assert_allclose(staying, np.diag(CHAIN["transitions"]), atol=0.015)


@pytest.mark.parametrize(
    ("data", "options", "pattern"),
    [
        ([[1.0, 2.0], [3.0, 4.0]], {}, "could be several sequences"),
        ([normal(3), normal(0)], {}, "sequence 1 has no steps"),
        ([normal(3, 2), normal(4, 3)], {}, "sequence 1 has other columns"),
        ([normal(3), normal(4)], {"weights": np.ones(7)}, "2 sequences"),
        (normal(7), {"weights": np.ones(7)}, "whole sequences"),
    ],
)
def test_bad_sequences(data, options, pattern):
    with pytest.raises(genem.InputError, match=pattern):
        genem.fit(MODEL, data, **options)


def test_a_program_class_reads_a_list_of_sequences_whose_steps_are_matrices():
    initial, transitions = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.2, 0.8]])

    class Chain(genem.extend.ProgramModel):
        def describe(self, y):
            z = genem.markov("z", initial, transitions)
            genem.observe("y", dist.Normal(genem.param("means", 2)[z], 1), y)

    data, means, expected = list(normal(2, 5, 2, 3)), np.array([-0.5, 0.5]), 0
    for sequence in data:
        ahead = initial
        for step in sequence:
            joint = ahead * stats.norm.pdf(step.reshape(-1, 1), means).prod(0)
            ahead = joint @ transitions
        expected += np.log(joint.sum())
    assert_allclose(genem.log_likelihood(Chain(), {"means": means}, data), expected)
