"""One EM update of a Gaussian mixture, beside scikit-learn and pomegranate."""

import warnings
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import torch
from mixtures import simulate
from pomegranate.distributions import Normal
from pomegranate.gmm import GeneralMixtureModel
from sklearn import exceptions, mixture
from timing import Fit, against, finish, per_update, require_agreement, row, seconds, updates_of

import genem

CASES = [  # rows, columns, components, covariance; the bar
    (1_024_000, 2, 4, "full", 12),
    (204_800, 16, 16, "full", 8),
    (51_200, 64, 16, "full", 4),
    (204_800, 32, 64, "diag", 5),
]


def as_program(components: int, full: bool, x: jax.Array) -> None:
    weights = genem.param("weights", (components,), dist.constraints.simplex)
    means = genem.param("means", (components, len(x)))
    z = genem.latent("z", dist.Categorical(weights))
    if full:
        shape = components, len(x), len(x)
        covariances = genem.param("covariances", shape, dist.constraints.positive_definite)
        genem.observe("x", dist.MultivariateNormal(means[z], covariances[z]), x)
    else:
        variances = genem.param("covariances", means.shape, dist.constraints.positive)
        genem.observe("x", dist.Normal(means[z], variances[z] ** 0.5), x)


def with_sklearn(kind: str, data: np.ndarray, start: genem.Params, updates: int) -> genem.Params:
    peer = mixture.GaussianMixture(
        len(start["weights"]),
        covariance_type=kind,
        weights_init=start["weights"],
        means_init=start["means"],
        precisions_init=(np.linalg.inv if kind == "full" else np.reciprocal)(start["covariances"]),
        init_params="random_from_data",
        reg_covar=0,
        tol=0,
        max_iter=updates,
    ).fit(data)
    return {"weights": peer.weights_, "means": peer.means_, "covariances": peer.covariances_}


def with_pomegranate(
    kind: str, data: np.ndarray, start: genem.Params, updates: int
) -> genem.Params:
    weights, means, covariances = map(torch.tensor, start.values())
    parts = [Normal(m, c, kind, check_data=False) for m, c in zip(means, covariances, strict=True)]
    peer = GeneralMixtureModel(parts, priors=weights, check_data=False)
    peer.max_iter, peer.tol = updates, -np.inf
    peer.fit(torch.from_numpy(data))
    return {
        "weights": peer.priors.numpy(),
        "means": np.stack([part.means for part in parts]),
        "covariances": np.stack([part.covs for part in parts]),
    }


def products(rows: int, columns: int, components: int, full: bool) -> float:
    """The ms that an update's two matrix products take at the speed of BLAS on large matrices."""
    square = np.ones((2048, 2048))
    speed = 2048**3 / min(seconds(np.matmul, square, square.T.copy()) for _ in range(5))
    monomials = (columns + 1) * (columns + 2) // 2 if full else 2 * columns + 1
    return 2e3 * rows * monomials * components / speed


def main() -> None:
    warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
    torch.set_default_dtype(torch.float64)
    peers = "rows x columns, K", "scikit-learn, ms", "pomegranate"
    ours = "genem", "times faster", "program", "of genem's time", "float32"
    row(*peers, *ours, "of genem's time", "two products", heading=True)
    for rows, columns, components, kind, bar in CASES:
        problem = simulate(rows, columns, components, kind == "full")
        included = genem.models.GaussianMixture(components, kind)
        fits: list[Fit] = [
            partial(with_sklearn, kind, *problem),
            partial(with_pomegranate, kind, *problem),
            updates_of(included, *problem),
            updates_of(genem.program(partial(as_program, components, kind == "full")), *problem),
            updates_of(included, *problem, dtype=np.float32),
        ]
        expected = fits[0](3)
        for fit, tolerance in zip(fits[1:], (1e-8, 1e-8, 1e-8, 1e-2), strict=True):
            require_agreement(expected, fit(3), tolerance)
        theirs, other, model, program, single = per_update(fits)
        row(
            f"{rows:,} x {columns}, {components}, {kind}",
            *(theirs, other, model, against(theirs / model, bar)),
            *(program, against(program / model, 1.5, at_most=True)),
            *(single, against(single / model, 1, at_most=True)),
            products(rows, columns, components, kind == "full"),
        )
    finish()


if __name__ == "__main__":
    main()
