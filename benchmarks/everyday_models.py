"""Models from several fields, each as a user would write it and beside that field's usual tool."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions.constraints import positive, positive_definite, simplex

import genem
from genem import latent, observe, param
from genem.models import FactorAnalysis, HiddenMarkov, Mixture


class Case(NamedTuple):
    model: Any
    data: Callable[[], Any]  # any grouping is timed with the fit
    peer: str
    peer_fit: Callable[[], tuple[float, float]]  # its seconds and its log-likelihood
    needs_r: bool = False


def by_python(name: str, model: Any, data: Any, peer: Any, per_row: bool = True) -> Case:
    def fit() -> tuple[float, float]:
        began = time.perf_counter()
        peer.fit(data)
        return time.perf_counter() - began, peer.score(data) * (len(data) if per_row else 1)

    return Case(model, lambda: data, name, fit)


def in_r(package: str, frame: Any, call: str, seed: int = 0) -> tuple[float, float]:
    """The seconds and the log-likelihood of a `call` that fits the data frame `d`."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/d.csv", index=False)
        lines = [
            f"library({package}); d <- read.csv('d.csv'); set.seed({seed})",
            f"spent <- system.time(fitted <- {call})[3]",
            "cat('\\n', spent, format(as.numeric(logLik(fitted)), digits = 15))",
        ]
        command = ["Rscript", "-e", "; ".join(lines)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    seconds, log_likelihood = done.stdout.split()[-2:]
    return float(seconds), float(log_likelihood)


def by_r(package: str, model: Any, data: Callable[[], Any], frame: Any, call: str) -> Case:
    return Case(model, data, package, lambda: in_r(package, frame, call), needs_r=True)


def latent_classes(rows: int = 40_000) -> Case:
    from stepmix.stepmix import StepMix

    rng = np.random.default_rng(1)
    thresholds = rng.dirichlet([2, 2, 2], (4, 15)).cumsum(-1)[..., :2]
    answers = (rng.random((rows, 15, 1)) > thresholds[rng.integers(4, size=rows)]).sum(-1)
    peer = StepMix(4, measurement="categorical", abs_tol=1e-8, random_state=0, progress_bar=0)
    return by_python("StepMix", Mixture(4, dist.Categorical), answers, peer)


@genem.program
def four_lines(row: Any) -> None:
    line = latent("line", dist.Categorical(param("shares", 4, simplex)))
    mean = param("intercepts", 4)[line] + param("slopes", (4, 3))[line] @ row["x"]
    observe("y", dist.Normal(mean, param("sds", 4, positive)[line]), row["y"])


def regression_mixture(rows: int = 50_000) -> Case:
    rng = np.random.default_rng(2)
    x, line = rng.normal(size=(rows, 3)), rng.integers(4, size=rows)
    y = rng.normal(line + np.sum(x * rng.normal(size=(4, 3))[line], 1), 0.6)
    call = "flexmix(y ~ ., d, k = 4, control = list(tolerance = 1e-9, iter.max = 1000))"
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=y)
    return by_r("flexmix", four_lines, lambda: {"x": x, "y": y}, frame, call)


@genem.program
def growth(child: Any) -> None:
    covariance = param("covariance", (2, 2), positive_definite)
    start, rate = latent("curve", dist.MultivariateNormal(param("mean", 2), covariance))
    expected = start + rate * child["age"] + param("effect") * child["diet"]
    observe("height", dist.Normal(expected, param("sd", (), positive)), child["height"])


def mixed_model(rows: int = 60_000) -> Case:
    rng = np.random.default_rng(3)
    child = rng.choice(rows // 10, rows, p=rng.dirichlet(np.ones(rows // 10)))
    age, diet = rng.uniform(0, 4, rows), rng.normal(size=rows)
    start, rate = rng.multivariate_normal([50, 8], [[4, 0.5], [0.5, 1]], rows // 10)[child].T
    height = rng.normal(start + rate * age + 0.3 * diet, 1.5)
    frame = pd.DataFrame({"child": child, "age": age, "diet": diet, "height": height})
    call = "lmer(height ~ age + diet + (age | child), d, REML = FALSE)"
    return by_r("lme4", growth, lambda: genem.group(frame, by="child"), frame, call)


@genem.program
def visits(clinic: Any) -> None:
    level = latent("level", dist.Normal(param("mean"), param("sd", (), positive)))
    observe("count", dist.Poisson(jnp.exp(level + param("b") * clinic["x"])), clinic["count"])


def poisson_mixed_model(rows: int = 5000) -> Case:
    rng = np.random.default_rng(4)
    clinic, x = rng.integers(rows // 20, size=rows), rng.normal(size=rows)
    count = rng.poisson(np.exp(rng.normal(0.5, 0.7, rows // 20)[clinic] + 0.4 * x))
    frame = pd.DataFrame({"clinic": clinic, "x": x, "count": count})
    # With nAGQ above 1, lme4 leaves the likelihood of the saturated model out of logLik.
    call = (
        "{m <- glmer(count ~ x + (1 | clinic), d, poisson, nAGQ = 25);"
        " logLik(m) + sum(dpois(d$count, d$count, log = TRUE))}"
    )
    return by_r("lme4", visits, lambda: genem.group(frame, by="clinic"), frame, call)


@genem.program
def two_parameter_logistic(answers: Any) -> None:
    ability = latent("ability", dist.Normal(0, 1))
    logits = param("discrimination", answers.shape) * ability + param("ease", answers.shape)
    observe("answers", dist.Bernoulli(logits=logits), answers)


def item_response(rows: int = 5000) -> Case:
    rng = np.random.default_rng(5)
    logits = np.outer(rng.normal(size=rows), rng.lognormal(0, 0.3, 45)) + np.linspace(-2, 2, 45)
    answers = rng.binomial(1, 1 / (1 + np.exp(-logits)))
    call = "mirt(d, 1, TOL = 1e-6, verbose = FALSE)"
    frame = pd.DataFrame(answers).add_prefix("item")
    return by_r("mirt", two_parameter_logistic, lambda: answers, frame, call)


def factor_analysis(rows: int = 30_000) -> Case:
    from sklearn import decomposition

    rng = np.random.default_rng(6)
    x = rng.normal(rng.normal(size=(rows, 6)) @ rng.normal(size=(6, 120)), rng.uniform(1, 2, 120))
    return by_python("scikit-learn", FactorAnalysis(6), x, decomposition.FactorAnalysis(6))


def counts_in_time(rows: int = 50_000) -> Case:
    from hmmlearn.hmm import PoissonHMM

    rng = np.random.default_rng(7)
    state = np.repeat(rng.integers(3, size=rows), rng.geometric(0.05, rows))[:rows]
    counts = rng.poisson(rng.gamma(2, 3, (3, 3))[state])
    peer = PoissonHMM(3, n_iter=2000, tol=1e-4, random_state=0, implementation="scaling")
    return by_python("hmmlearn", HiddenMarkov(3, dist.Poisson), counts, peer, per_row=False)


CASES: dict[str, Callable[..., Case]] = {
    case.__name__: case
    for case in (
        latent_classes,
        regression_mixture,
        mixed_model,
        poisson_mixed_model,
        item_response,
        factor_analysis,
        counts_in_time,
    )
}
