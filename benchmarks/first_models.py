"""More kinds of model for the time of a first fit, beside the everyday ones. Each gives a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import CASES
from numpyro.distributions.constraints import ordered_vector, positive, simplex

import genem
from genem import latent, markov, observe, param
from genem.models import GaussianMixture, HiddenMarkov, KMeans, Mixture

Fit = Callable[[], genem.Result]


@genem.program
def three_rates(row: Any) -> None:
    kind = latent("kind", dist.Categorical(param("shares", 3, simplex)))
    log_rate = param("intercepts", 3)[kind] + param("slopes", (3, 4))[kind] @ row["x"]
    observe("count", dist.Poisson(jnp.exp(log_rate)), row["count"])


def poisson_regression_mixture(rng: np.random.Generator) -> Fit:
    x, kind = rng.normal(size=(25_000, 4)), rng.integers(3, size=25_000)
    count = rng.poisson(np.exp(kind + np.sum(x * rng.normal(0, 0.3, (3, 4))[kind], 1)))
    return partial(genem.fit, three_rates, {"x": x, "count": count})


@genem.program
def classes_by_age(person: Any) -> None:
    logits = param("intercepts", 2) + param("slopes", 2) * person["age"]
    kind = latent("kind", dist.Categorical(logits=jnp.pad(logits, (1, 0))))
    chances = param("chances", (3, 10, 3), simplex)
    observe("answers", dist.Categorical(chances[kind]), person["answers"])


def latent_class_regression(rng: np.random.Generator) -> Fit:
    age = rng.normal(size=2000)
    kind = (np.outer(age, [0, 1, -1]) + rng.gumbel(size=(2000, 3))).argmax(1)
    logits = np.log(rng.dirichlet([2, 2, 2], (3, 10)))[kind]
    answers = (logits + rng.gumbel(size=logits.shape)).argmax(-1).astype(float)
    answers[rng.random(answers.shape) < 0.05] = np.nan
    return partial(genem.fit, classes_by_age, {"age": age, "answers": answers})


def binary_images(_: np.random.Generator) -> Fit:
    from sklearn.datasets import load_digits

    return partial(genem.fit, Mixture(7, dist.Bernoulli), load_digits().data[:1500] > 5)


@genem.program
def ratings(answers: Any) -> None:
    cuts, trait = param("cuts", (6, 4), ordered_vector), latent("trait", dist.Normal(0, 1))
    observe("answers", dist.OrderedLogistic(param("discrimination", 6) * trait, cuts), answers)


def graded_response(rng: np.random.Generator) -> Fit:
    felt = np.outer(rng.normal(size=500), rng.uniform(1, 2, 6)) + rng.logistic(size=(500, 6))
    return partial(genem.fit, ratings, np.digitize(felt, [-2, -0.7, 0.7, 2]))


@genem.program
def wet_spells(day: Any) -> None:
    logits = param("intercepts", 2) + param("slopes", 2) * day["pressure"]
    moves = dist.Categorical(logits=jnp.pad(logits[:, None], ((0, 0), (1, 0)))).probs
    spell = markov("spell", param("initial", 2, simplex), moves)
    warmth = dist.Normal(param("means", 2)[spell], param("sds", 2, positive)[spell])
    observe("warmth", warmth, day["warmth"])
    observe("showers", dist.Poisson(param("rates", 2, positive)[spell]), day["showers"])


def chain_with_covariates(rng: np.random.Generator) -> Fit:
    def season() -> dict[str, np.ndarray]:
        pressure, states = rng.normal(size=120), [0]
        for push in rng.logistic(size=120) - pressure:
            states.append(int(4 * states[-1] - 2 + push > 0))
        wet = np.array(states[1:])
        warmth, showers = rng.normal(3 - 3 * wet), rng.poisson(0.5 + 2 * wet)
        return {"pressure": pressure, "warmth": warmth, "showers": showers}

    return partial(genem.fit, wet_spells, [season() for _ in range(4)])


def volatility_regimes(rng: np.random.Generator) -> Fit:
    regime = np.repeat(rng.integers(3, size=3000), rng.geometric(0.02, 3000))[:3000]
    return partial(genem.fit, HiddenMarkov(3, dist.Normal), rng.normal(0, 2.0**regime))


def missing_cells(rng: np.random.Generator) -> Fit:
    x = rng.normal(rng.normal(size=(6, 15))[rng.integers(6, size=80_000)])
    x[rng.random(x.shape) < 0.15] = np.nan
    return partial(genem.fit, GaussianMixture(6, "diag"), x)


def k_means(rng: np.random.Generator) -> Fit:
    x = rng.normal(rng.normal(0, 2, (24, 12))[rng.integers(24, size=150_000)])
    return partial(genem.fit, KMeans(24), x)


_OTHERS = {
    make.__name__: make
    for make in (
        poisson_regression_mixture,
        latent_class_regression,
        binary_images,
        graded_response,
        chain_with_covariates,
        volatility_regimes,
        missing_cells,
        k_means,
    )
}
NAMES = [*CASES, *_OTHERS]


def fit_of(name: str) -> Fit:
    if name in _OTHERS:
        return _OTHERS[name](np.random.default_rng(8))
    case = CASES[name]()
    return lambda: genem.fit(case.model, case.data())
