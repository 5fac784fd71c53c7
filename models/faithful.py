"""Two kinds of eruption of Old Faithful. Usage: python models/faithful.py [picture.png]"""

import inspect
import sys
from pathlib import Path

import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure

import genem
import genem.plot


@genem.program
def two_kinds(eruption: Array) -> None:
    weights = genem.param("weights", (2,), dist.constraints.simplex)
    means = genem.param("means", (2, 2))
    covariances = genem.param("covariances", (2, 2, 2), dist.constraints.positive_definite)
    kind = genem.latent("kind", dist.Categorical(weights))
    genem.observe("eruption", dist.MultivariateNormal(means[kind], covariances[kind]), eruption)


def main(picture: str = "output/faithful.png") -> genem.Result:
    data = genem.datasets.faithful()
    print(inspect.getsource(two_kinds.function))
    print(genem.explain(two_kinds, data))
    result = genem.fit(two_kinds, data)
    print(result)
    print("Stationarity:", genem.stationarity(two_kinds, result.params, data))

    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = genem.plot.clusters(result, ax=figure.subplots())
    axes.set(
        title="Old Faithful", xlabel="eruption (minutes)", ylabel="wait for the next (minutes)"
    )
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=120)
    print("Wrote", picture)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
