"""How often do 95% intervals cover the truth? 2,000 simulated data sets, fitted under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import genem

ROWS, DATA_SETS = 500, 2000
TRUTH = {
    "weights": np.array([0.4, 0.6]),
    "means": np.array([[0.0], [8.0]]),
    "covariances": np.array([1.0, 2.0]),
}


def experiment(key: Array) -> dict[str, Array]:
    pick, noise = jax.random.split(key)
    z = jax.random.choice(pick, 2, (ROWS,), p=TRUTH["weights"])
    means, sds = jnp.asarray(TRUTH["means"])[z, 0], jnp.sqrt(TRUTH["covariances"])[z]
    data = means + sds * jax.random.normal(noise, (ROWS,))
    model = genem.models.GaussianMixture(2, "spherical")
    result = genem.fit(model, data, init={"means": [2, 6]}, max_iter=200)
    intervals = result.uncertainty(data).intervals(0.95)
    return {
        name: (low < TRUTH[name]) & (TRUTH[name] < high) for name, (low, high) in intervals.items()
    }


def main() -> dict[str, np.ndarray]:
    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(0), DATA_SETS)
        covered = jax.device_get(jax.jit(jax.vmap(experiment))(keys))
    shares = {name: hits.mean(0).ravel() for name, hits in covered.items()}
    for name, share in shares.items():
        print(f"{name:12}", *(f"{value:.1%}" for value in share))
    return shares


if __name__ == "__main__":
    main()
