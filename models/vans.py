"""Counts in time: monthly deaths of van drivers, with a log-rate that is a stationary AR(1)."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure

import genem
import genem.plot


@genem.program
def drifting_rate(count: Array) -> None:
    sd = genem.param("sd", (), dist.constraints.positive)
    persistence = genem.param("persistence", (), dist.constraints.interval(-1, 1))
    step = sd * jnp.sqrt(1 - persistence**2)
    s = genem.markov("s", dist.Normal(0, sd), lambda last: dist.Normal(persistence * last, step))
    genem.observe("count", dist.Poisson(jnp.exp(genem.param("mean") + s)), count)


def main(picture: str = "output/vans.png") -> genem.Result:
    result = genem.fit(drifting_rate, genem.datasets.vans())
    print(result)
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = genem.plot.forecast(result, 36, ax=figure.subplots())
    ax.set(xlabel="months after January 1969", ylabel="deaths")
    Path(picture).parent.mkdir(exist_ok=True)
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
