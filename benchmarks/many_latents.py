"""A network beside pgmpy, five-dimensional item response beside mirt, and a first fit."""

import runpy
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from everyday import has_r_package
from everyday_models import in_r
from numpyro.distributions.constraints import simplex
from scipy import special, stats
from timing import against, finish, in_new_processes, row, seconds

import genem
from genem import latent, observe, param

SIGNS, TRAITS, ITEMS = 6, 5, 20
OWN_TRAIT = np.arange(ITEMS) % TRAITS


@genem.program
def hidden_cause(x: Any) -> None:
    """Two parents, then the signs."""
    for parent in 0, 1:
        observe(f"parent{parent}", dist.Categorical(param(f"p{parent}", 3, simplex)), x[parent])
    cause = latent("cause", dist.Categorical(param("causes", (3, 3, 3), simplex)[x[0], x[1]]))
    observe("signs", dist.Categorical(param("chances", (3, SIGNS, 3), simplex)[cause]), x[2:])


def network() -> None:
    from pgmpy.estimators import ExpectationMaximization
    from pgmpy.models import DiscreteBayesianNetwork

    rng = np.random.default_rng(0)
    parents = rng.integers(3, size=(2, 10_000))
    cause = rng.multinomial(1, rng.dirichlet(np.ones(3), (3, 3))[*parents]).argmax(-1)
    signs = rng.multinomial(1, rng.dirichlet(np.ones(3), (3, SIGNS))[cause]).argmax(-1)
    x, names = np.c_[parents.T, signs], ["a", "b", *(f"s{j}" for j in range(SIGNS))]
    edges = [("a", "cause"), ("b", "cause"), *(("cause", name) for name in names[2:])]

    def with_pgmpy(updates: int) -> None:
        with warnings.catch_warnings(action="ignore"):
            graph = DiscreteBayesianNetwork(edges, latents={"cause"})
            ExpectationMaximization(graph, pd.DataFrame(x, columns=names)).get_parameters(
                {"cause": 3}, max_iter=updates, seed=0, show_progress=False
            )

    first, again = (seconds(genem.fit, hidden_cause, x) for _ in range(2))
    theirs = seconds(with_pgmpy, 10)
    row("10,000 rows, a hidden node", "s", "times faster", heading=True)
    row("pgmpy, the first 10 updates of one start", theirs, "")
    row("genem, the whole first fit", first, "")
    row("genem, the whole fit again", f"{again:.2f}", against(theirs / again, 20))


@genem.program
def five_traits(answers: Any) -> None:
    factor = param("correlations", (TRAITS, TRAITS), dist.constraints.corr_cholesky)
    traits = latent("traits", dist.MultivariateNormal(jnp.zeros(TRAITS), scale_tril=factor))
    logits = param("slopes", ITEMS) * traits[OWN_TRAIT] + param("intercepts", ITEMS)
    observe("answers", dist.Bernoulli(logits=logits), answers)


def item_response() -> None:
    rng = np.random.default_rng(1)
    traits = rng.multivariate_normal(np.zeros(TRAITS), 0.4 + 0.6 * np.eye(TRAITS), 1000)
    x = rng.binomial(
        1, special.expit(traits[:, OWN_TRAIT] * rng.uniform(1, 2, ITEMS) + rng.normal(size=ITEMS))
    )
    results = []
    first, again = (seconds(lambda: results.append(genem.fit(five_traits, x))) for _ in range(2))
    p = results[0].params
    points = stats.norm.ppf(stats.qmc.Sobol(TRAITS, seed=1).random(2**17)) @ p["correlations"].T
    logits = points[:, OWN_TRAIT] * p["slopes"] + p["intercepts"]
    base = special.log_expit(-logits).sum(1) - np.log(len(points))
    exact = sum(special.logsumexp(logits @ answers + base) for answers in x)
    row("1,000 x 20, five traits", "s", "log-likelihood", "times faster", heading=True)
    row("131,072 shared points, at genem's estimates", "", f"{exact:.2f}", "")
    row("genem, first", first, f"{results[0].log_likelihood:.2f}", "")
    if not has_r_package("mirt"):
        return row("genem, again", again, "", "mirt is not installed")
    lines = [
        f"F{t} = {', '.join(map(str, np.flatnonzero(t == OWN_TRAIT) + 1))}" for t in range(TRAITS)
    ]
    lines.append("COV = " + "*".join(f"F{t}" for t in range(TRAITS)))
    model = "\\n".join(lines)
    call = f"mirt(d, mirt.model('{model}'), method = 'QMCEM', verbose = FALSE)"
    theirs, reached = in_r("mirt", pd.DataFrame(x).add_prefix("item"), call)
    row("mirt, QMCEM", theirs, f"{reached:.2f}", "")
    return row("genem, again", again, "", against(theirs / again, 1))


def pupils() -> None:
    model = runpy.run_path(str(Path(__file__).parent.parent / "models/pupils.py"))
    fit = partial(
        genem.fit, model["pupils_in_schools"], genem.group(genem.datasets.pupils(), "school")
    )
    print(seconds(fit), seconds(fit))


def main() -> None:
    first, again, unit = np.median(in_new_processes(__file__, "pupils"), 0)
    row("multilevel classes", "first, s", "again", "import", "compilation / import", heading=True)
    row("pupils", first, again, unit, against((first - again) / unit, 3, at_most=True))
    network()
    item_response()
    finish()


if __name__ == "__main__":
    pupils() if sys.argv[1:] else main()
