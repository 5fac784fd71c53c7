"""Two kinds of eruption of Old Faithful. Usage: python models/faithful.py [picture.png]"""

import inspect
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure

import genem


@genem.program
def two_kinds(eruption: Array) -> None:
    weights = genem.param("weights", (2,), dist.constraints.simplex)
    means = genem.param("means", (2, 2))
    covariances = genem.param("covariances", (2, 2, 2), dist.constraints.positive_definite)
    kind = genem.latent("kind", dist.Categorical(weights))
    genem.observe("eruption", dist.MultivariateNormal(means[kind], covariances[kind]), eruption)


def main(picture: str = "output/faithful.png") -> None:
    data = genem.datasets.faithful()
    print(inspect.getsource(two_kinds.function))
    print(genem.explain(two_kinds, data))
    result = genem.fit(two_kinds, data)
    print(result)
    print("Stationarity:", genem.stationarity(two_kinds, result.params, data))

    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.subplots()
    first = result.posterior()[:, 0]
    dots = axes.scatter(data[:, 0], data[:, 1], c=first, cmap="cividis", s=18, ec="k", lw=0.2)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    for mean, covariance in zip(result.params["means"], result.params["covariances"], strict=True):
        for sds in 1, 2:
            axes.plot(*mean[:, None] + sds * np.linalg.cholesky(covariance) @ circle, "k", lw=0.8)
    axes.set(title="Old Faithful: two Gaussians, at 1 and 2 sd")
    axes.set(xlabel="eruption (minutes)", ylabel="wait until the next (minutes)")
    figure.colorbar(dots, label="probability of component 0")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=120)
    print("Wrote", picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
