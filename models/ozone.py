"""A regression with a missing covariate: ozone on wind, and on sunshine that has gaps."""

import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import positive

import genem


@genem.program
def ozone(day: Array) -> None:
    level, sunshine, wind, _ = day
    a, b = genem.param("sun_line", (2,)), genem.param("ozone_line", (3,))
    usual = dist.Normal(a[0] + a[1] * wind, genem.param("sun_sd", (), positive))
    sun = genem.latent("sun", usual, value=sunshine)
    expected = b[0] + b[1] * wind + b[2] * sun
    genem.observe("ozone", dist.Normal(expected, genem.param("ozone_sd", (), positive)), level)


def main() -> genem.Result:
    result = genem.fit(ozone, genem.datasets.airquality())
    print(result)
    return result


if __name__ == "__main__":
    main()
