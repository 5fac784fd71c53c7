"""A mixture of two regressions: does a musician tune by the overtones, or from memory?"""

import numpyro.distributions as dist
from jax import Array

import genem


@genem.program
def two_lines(row: dict[str, Array]) -> None:
    weights = genem.param("weights", (2,), dist.constraints.simplex)
    coefficients = genem.param("coefficients", (2, 2))
    sd = genem.param("sd", (2,), dist.constraints.positive)
    z = genem.latent("z", dist.Categorical(weights))
    intercept, slope = coefficients[z]
    genem.observe("y", dist.Normal(intercept + slope * row["stretchratio"], sd[z]), row["tuned"])


def main() -> genem.Result:
    data = genem.datasets.tone()
    print(genem.explain(two_lines, data))
    # The two theories as the start: always an octave, or whatever the overtones say.
    result = genem.fit(two_lines, data, init={"coefficients": [[2, 0], [0, 1]]})
    print(result)
    return result


if __name__ == "__main__":
    main()
