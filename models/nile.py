"""A local level: the flow of the Nile is a random walk, seen through noise."""

import sys
from pathlib import Path

import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure

import genem
import genem.plot

positive = dist.constraints.positive


@genem.program
def local_level(flow: Array) -> None:
    sd, noise = genem.param("level_sd", (), positive), genem.param("noise", (), positive)
    level = genem.markov("level", dist.Normal(1000, 1000), lambda last: dist.Normal(last, sd))
    genem.observe("flow", dist.Normal(level, noise), flow)


def main(picture: str = "output/nile.png") -> genem.Result:
    result = genem.fit(local_level, genem.datasets.nile())
    print(result.summary())
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = genem.plot.smoothed(result, column=0, horizon=15, ax=figure.subplots())
    ax.set(xlabel="years after 1871", ylabel="flow")
    Path(picture).parent.mkdir(exist_ok=True)
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
