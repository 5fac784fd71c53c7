"""How an estimate varies over 1,000 simulated data sets, all fitted in one call under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import genem

WEIGHT, MEANS, ROWS, DATA_SETS = 0.3, (0.0, 3.0), 200, 1000


def experiment(key: Array) -> genem.Result:
    pick, noise = jax.random.split(key)
    first = jax.random.bernoulli(pick, WEIGHT, (ROWS,))
    data = jnp.where(first, *MEANS) + jax.random.normal(noise, (ROWS,))
    start = {"weights": [0.5, 0.5], "means": [-1.0, 4.0]}  # one start keeps the components in order
    return genem.fit(genem.models.KnownVarianceMixture(2), data, init=start, max_iter=500)


def main() -> np.ndarray:
    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(0), DATA_SETS)
        results = jax.device_get(jax.jit(jax.vmap(experiment))(keys))
    weights = results.params["weights"][results.converged, 0]
    print(f"{len(weights)} of {DATA_SETS} fits converged.")
    print(f"The first weight is {WEIGHT}. Its estimate has mean {weights.mean():.4f}", end=" ")
    print(f"and sd {weights.std(ddof=1):.4f}.")
    print(
        f"With the components known, the sd would be {(WEIGHT * (1 - WEIGHT) / ROWS) ** 0.5:.4f}."
    )
    counts, edges = np.histogram(weights, bins=12)
    for count, low, high in zip(counts, edges, edges[1:], strict=False):
        print(f"{low:.3f} to {high:.3f} {'#' * round(count / 5)}")
    return weights


if __name__ == "__main__":
    main()
