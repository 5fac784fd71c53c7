"""Time one EM update of a Gaussian mixture beside scikit-learn: full covariances, float64.

Both libraries go through their public `fit` from one start, and must first agree on the result.
The time of an update is the difference between a long fit and a short one, over the extra updates,
which leaves out compilation and set-up. Each fit's time is the least of several.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import sklearn
from sklearn import exceptions, mixture

import genem

CASES = [(1_024_000, 2, 4), (204_800, 16, 16)]  # rows, columns, components
BAR = 5.0  # scikit-learn over the included model, at least
PROGRAM_BAR = 3.0  # the program over the included model, at most
SHORT, LONG, REPEATS = 2, 12, 3


def simulate(rows: int, columns: int, components: int) -> tuple[np.ndarray, genem.Params]:
    """Overlapping clusters with correlated columns, and a rough start."""
    rng = np.random.default_rng(0)
    centres = 3 * rng.normal(size=(components, columns)) / columns**0.25
    mixing = np.eye(columns) + 0.3 * rng.normal(size=(columns, columns)) / columns**0.5
    data = centres[rng.integers(components, size=rows)] + rng.normal(size=(rows, columns)) @ mixing
    return data, {
        "weights": np.full(components, 1 / components),
        "means": centres + rng.normal(size=centres.shape),
        "covariances": np.tile(2 * np.eye(columns), (components, 1, 1)),
    }


def as_program(components: int, x: jax.Array) -> None:
    weights = genem.param("weights", (components,), dist.constraints.simplex)
    means = genem.param("means", (components, len(x)))
    shape = components, len(x), len(x)
    covariances = genem.param("covariances", shape, dist.constraints.positive_definite)
    z = genem.latent("z", dist.Categorical(weights))
    genem.observe("x", dist.MultivariateNormal(means[z], covariances[z]), x)


def with_genem(model: Any, data: np.ndarray, start: genem.Params, updates: int) -> genem.Params:
    result = genem.fit(model, data, init=start, accelerate=False, tol=0, max_iter=updates)
    assert result.iterations == updates
    return result.params


def with_sklearn(data: np.ndarray, start: genem.Params, updates: int) -> genem.Params:
    peer = mixture.GaussianMixture(
        len(start["weights"]),
        weights_init=start["weights"],
        means_init=start["means"],
        precisions_init=np.linalg.inv(start["covariances"]),
        init_params="random_from_data",
        reg_covar=0,
        tol=0,
        max_iter=updates,
    ).fit(data)
    return {"weights": peer.weights_, "means": peer.means_, "covariances": peer.covariances_}


def seconds_per_update(fit: Callable[[int], object]) -> float:
    def seconds(updates: int) -> float:
        began = time.perf_counter()
        fit(updates)
        return time.perf_counter() - began

    short, long = np.min([(seconds(SHORT), seconds(LONG)) for _ in range(REPEATS)], axis=0)
    return (long - short) / (LONG - SHORT)


def main() -> None:
    warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
    print(f"JAX {jax.__version__}, scikit-learn {sklearn.__version__}; ms per update\n")
    print("| rows x columns, K | scikit-learn | GaussianMixture | program | largest difference |")
    print("|---|---|---|---|---|")
    missed = False
    for rows, columns, components in CASES:
        problem = simulate(rows, columns, components)
        fits = [
            partial(with_sklearn, *problem),
            partial(with_genem, genem.models.GaussianMixture(components), *problem),
            partial(with_genem, genem.program(partial(as_program, components)), *problem),
        ]
        expected, *others = (fit(LONG) for fit in fits)
        difference = max(abs(found[n] - expected[n]).max() for found in others for n in expected)
        if not difference < 1e-8:
            sys.exit(f"The parameters differ by {difference:.1e}, so the times mean nothing.")
        theirs, ours, program = map(seconds_per_update, fits)
        missed |= theirs < BAR * ours or program > min(PROGRAM_BAR * ours, theirs)
        print(
            f"| {rows:,} x {columns}, {components} | {1e3 * theirs:.0f} "
            f"| {1e3 * ours:.0f} ({theirs / ours:.1f}x faster) "
            f"| {1e3 * program:.0f} ({program / ours:.1f}x the model's time) | {difference:.0e} |"
        )
    if missed:
        sys.exit("A ratio misses its bar.")


if __name__ == "__main__":
    main()
