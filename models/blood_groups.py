"""Allele frequencies from ABO blood groups: two alleles are drawn, and only the group is seen."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import genem

A, B, AB, ZERO = range(4)
GROUP = [[A, AB, A], [AB, B, B], [A, B, ZERO]]  # by the two alleles, each A, B or O


@genem.program
def abo(group: Array) -> None:
    frequencies = genem.param("frequencies", (3,), dist.constraints.simplex)
    mother = genem.latent("mother", dist.Categorical(frequencies))
    father = genem.latent("father", dist.Categorical(frequencies))
    genem.observe("group", dist.Delta(jnp.array(GROUP)[mother, father]), group)


def main() -> genem.Result:
    groups, people = genem.datasets.blood_groups()
    print(genem.explain(abo, groups))
    result = genem.fit(abo, groups, weights=people)
    print(result)
    return result


if __name__ == "__main__":
    main()
