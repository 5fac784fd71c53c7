"""Censored regression: a household that would spend less than nothing spends nothing."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import genem


@genem.program
def tobit(row: dict[str, Array]) -> None:
    coefficients = genem.param("coefficients", (3,))
    noise_sd = genem.param("noise_sd", (), dist.constraints.positive)
    wish = dist.Normal(coefficients @ jnp.array([1, row["age"], row["quant"]]), noise_sd)
    spent = dist.LeftCensoredDistribution(wish, censored=row["durable"] == 0)
    genem.observe("durable", spent, row["durable"])


def main() -> genem.Result:
    data = genem.datasets.tobin()
    print(genem.explain(tobit, data))
    result = genem.fit(tobit, data)
    print(result)
    return result


if __name__ == "__main__":
    main()
