"""Multilevel latent classes: a school's kind sets the shares of three classes among its pupils."""

import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import simplex, unit_interval

import genem


@genem.program
def pupils_in_schools(school: dict[str, Array]) -> None:
    kind = genem.latent("kind", dist.Categorical(genem.param("kinds", (2,), simplex)))
    shares = genem.param("shares", (2, 3), simplex)
    chances = genem.param("chances", (3, 6), unit_interval)
    with genem.members(school) as pupil:
        own = genem.latent("class", dist.Categorical(shares[kind]))
        genem.observe("items", dist.Bernoulli(chances[own]), pupil["items"])


def main() -> genem.Result:
    result = genem.fit(pupils_in_schools, genem.group(genem.datasets.pupils(), by="school"))
    print(result)
    return result


if __name__ == "__main__":
    main()
