"""A regime-switching regression: an asset follows the market closely in calm spells, and loosely
in wild ones, which stress makes more likely. The data are simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import genem

DAYS = 3000
TRUTH = {
    "slopes": np.array([1.0, 0.2]),
    "sds": np.array([0.5, 2.0]),
    "wild_logits": np.array([-3.0, 2.0]),  # of a wild day, after a calm one and after a wild one
    "stress_effect": np.array(1.0),
}


@genem.program
def switching(day: dict[str, Array]) -> None:
    slopes = genem.param("slopes", (2,))
    sds = genem.param("sds", (2,), dist.constraints.positive, init=[1, 3])  # calm comes first
    wild = jax.nn.sigmoid(
        genem.param("wild_logits", (2,)) + genem.param("stress_effect") * day["stress"]
    )
    regime = genem.markov("regime", jnp.full(2, 0.5), jnp.stack([1 - wild, wild], 1))
    genem.observe("asset", dist.Normal(slopes[regime] * day["market"], sds[regime]), day["asset"])


def simulate() -> tuple[dict[str, np.ndarray], np.ndarray]:
    rng = np.random.default_rng(0)
    market, stress = rng.normal(size=(2, DAYS))
    regimes = np.zeros(DAYS, int)
    for t in range(1, DAYS):
        logit = TRUTH["wild_logits"][regimes[t - 1]] + TRUTH["stress_effect"] * stress[t]
        regimes[t] = rng.logistic() < logit
    asset = rng.normal(TRUTH["slopes"][regimes] * market, TRUTH["sds"][regimes])
    return {"market": market, "stress": stress, "asset": asset}, regimes


def main() -> genem.Result:
    days, regimes = simulate()
    print(genem.explain(switching, days))
    result = genem.fit(switching, days, restarts=2)
    print(result)
    print(f"The Viterbi path is right on {np.mean(result.predict() == regimes):.0%} of days.")
    return result


if __name__ == "__main__":
    main()
