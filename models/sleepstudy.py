"""Random intercepts and slopes: reaction times lengthen with lost sleep, each at its own pace."""

import numpyro.distributions as dist
from jax import Array

import genem


@genem.program
def mixed_effects(subject: dict[str, Array]) -> None:
    coefficients = genem.param("coefficients", (2,))
    covariance = genem.param("effects_covariance", (2, 2), dist.constraints.positive_definite)
    noise_sd = genem.param("noise_sd", (), dist.constraints.positive)
    intercept, slope = genem.latent("line", dist.MultivariateNormal(coefficients, covariance))
    expected = intercept + slope * subject["Days"]
    genem.observe("reactions", dist.Normal(expected, noise_sd), subject["Reaction"])


def main() -> genem.Result:
    subjects = genem.group(genem.datasets.sleepstudy(), by="Subject")
    print(genem.explain(mixed_effects, subjects))
    result = genem.fit(mixed_effects, subjects)
    print(result)
    return result


if __name__ == "__main__":
    main()
