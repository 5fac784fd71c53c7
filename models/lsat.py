"""Two-parameter item response: one ability behind the answers to five items."""

import numpy as np
import numpyro.distributions as dist
from jax import Array

import genem


@genem.program
def item_response(answers: Array) -> None:
    slope = genem.param("slope", answers.shape)
    intercept = genem.param("intercept", answers.shape)
    ability = genem.latent("ability", dist.Normal(0, 1))
    genem.observe("answers", dist.Bernoulli(logits=slope * ability + intercept), answers)


def main() -> genem.Result:
    # People with the same answers are one row with a weight.
    patterns, people = np.unique(genem.datasets.lsat(), axis=0, return_counts=True)
    print(genem.explain(item_response, patterns))
    result = genem.fit(item_response, patterns, weights=people)
    print(result)
    return result


if __name__ == "__main__":
    main()
