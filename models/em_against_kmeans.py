"""K-means cuts across a long cluster; a Gaussian mixture finds it.

The data are simulated. Usage: python models/em_against_kmeans.py [picture.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import genem
import genem.plot

MEANS = np.array([[0.0, 0.0], [1.0, 0.0]])
SDS = np.array([[1.0, 1.0], [1.0, 2.0]])


def main(picture: str = "output/em_against_kmeans.png") -> dict[str, np.ndarray]:
    truth = np.repeat([0, 1], 500)
    data = np.random.default_rng(1).normal(MEANS[truth], SDS[truth])
    fits = {
        "labels known": genem.fit(genem.models.GaussianMixture(2), data, labels=truth),
        "k-means": genem.fit(genem.models.KMeans(2), data, init="quantiles"),
        "EM": genem.fit(genem.models.GaussianMixture(2), data, init="quantiles"),
    }
    means = {name: np.array(sorted(fit.params["means"].tolist())) for name, fit in fits.items()}

    figure = Figure(figsize=(9, 6), layout="compressed")
    row = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (name, result) in zip(row, fits.items(), strict=True):
        print(f"{name:12} means {means[name].round(2).tolist()}")
        genem.plot.clusters(result, ax=axes).set(title=name, aspect="equal")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=120)
    print("Wrote", picture)
    return means


if __name__ == "__main__":
    main(*sys.argv[1:])
