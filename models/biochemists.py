"""Zero-inflated Poisson regression: some students would publish nothing, whatever their setting."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import genem

COVARIATES = "female", "married", "kids", "prestige", "mentor"


@genem.program
def zero_inflated(row: dict[str, Array]) -> None:
    zero_share = genem.param("zero_share", (), dist.constraints.unit_interval)
    coefficients = genem.param("coefficients", (1 + len(COVARIATES),))
    never = genem.latent("never", dist.Bernoulli(zero_share))
    rate = jnp.exp(coefficients @ jnp.array([1, *(row[name] for name in COVARIATES)]))
    genem.observe("articles", dist.Poisson(jnp.where(never, 0, rate)), row["articles"])


def main() -> genem.Result:
    data = genem.datasets.biochemists()
    print(genem.explain(zero_inflated, data))
    result = genem.fit(zero_inflated, data)
    print(result)
    return result


if __name__ == "__main__":
    main()
