"""K-means cuts across a long cluster; a Gaussian mixture finds it.

The data are simulated. Usage: python models/em_against_kmeans.py [picture.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import genem

MEANS = np.array([[0.0, 0.0], [1.0, 0.0]])
SDS = np.array([[1.0, 1.0], [1.0, 2.0]])
COLOURS = np.array(["#0072B2", "#E69F00"])


def main(picture: str = "output/em_against_kmeans.png") -> dict[str, np.ndarray]:
    truth = np.repeat([0, 1], 500)
    data = np.random.default_rng(1).normal(MEANS[truth], SDS[truth])
    panels = {"truth": (MEANS, truth)}
    for name, model in ("k-means", genem.models.KMeans(2)), ("EM", genem.models.GaussianMixture(2)):
        result = genem.fit(model, data)
        order = np.argsort(result.params["means"][:, 0])
        panels[name] = result.params["means"][order], np.argsort(order)[result.predict()]

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    row = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (name, (means, clusters)) in zip(row, panels.items(), strict=True):
        print(f"{name:8} means {means.round(2).tolist()}")
        axes.scatter(data[:, 0], data[:, 1], c=COLOURS[clusters], s=6)
        axes.scatter(means[:, 0], means[:, 1], c="k", marker="X", s=90, ec="w")
        axes.set(title=name, aspect="equal")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=120)
    print("Wrote", picture)
    return {name: means for name, (means, _) in panels.items()}


if __name__ == "__main__":
    main(*sys.argv[1:])
