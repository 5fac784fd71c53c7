"""How reliable is each rater, when nobody knows the truth? After Dawid and Skene (1979).

The ratings are simulated, and three in ten are missing.
"""

import numpy as np
import numpyro.distributions as dist
from jax import Array

import genem

CLASSES, ITEMS = 3, 5000
PREVALENCE = np.array([0.5, 0.3, 0.2])
ACCURACY = np.array([0.9, 0.85, 0.8, 0.7, 0.6])[:, None, None]  # of each rater
CONFUSION = np.where(np.eye(CLASSES), ACCURACY, (1 - ACCURACY) / (CLASSES - 1))


@genem.program
def raters(ratings: Array) -> None:
    prevalence = genem.param("prevalence", (CLASSES,), dist.constraints.simplex)
    confusion = genem.param("confusion", (len(ratings), CLASSES, CLASSES), dist.constraints.simplex)
    truth = genem.latent("truth", dist.Categorical(prevalence))
    genem.observe("ratings", dist.Categorical(confusion[:, truth]), ratings)


def simulate() -> np.ndarray:
    rng = np.random.default_rng(0)
    truth = rng.choice(CLASSES, ITEMS, p=PREVALENCE)
    ratings = rng.multinomial(1, CONFUSION[:, truth]).argmax(-1).T
    return np.where(rng.random(ratings.shape) < 0.3, np.nan, ratings)


def main() -> genem.Result:
    ratings = simulate()
    print(genem.explain(raters, ratings))
    result = genem.fit(raters, ratings)
    print(result.message)
    print("prevalence:", result.params["prevalence"].round(3), "simulated from", PREVALENCE)
    accuracy = np.diagonal(result.params["confusion"], axis1=1, axis2=2).mean(1)
    print("accuracy:", accuracy.round(3), "simulated from", ACCURACY.ravel())
    return result


if __name__ == "__main__":
    main()
