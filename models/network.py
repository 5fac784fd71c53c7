"""A Bayesian network with a hidden node, and gaps in all the others. The data are simulated.

Smoking and age cause a disease that is never seen, which causes three symptoms.
"""

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import unit_interval

import genem

TRUTH = {
    "smokes": np.array(0.3),
    "old": np.array(0.4),
    "risk": np.array([[0.05, 0.3], [0.4, 0.8]]),  # by smoking, then by age
    "symptoms": np.array([[0.1, 0.2, 0.05], [0.8, 0.9, 0.6]]),  # without the disease, then with it
}


@genem.program
def diagnosis(person: dict[str, Array]) -> None:
    def parent(name: str) -> Array:
        chance = genem.param(name, (), unit_interval)
        return genem.latent(f"is {name}", dist.Bernoulli(chance), value=person[name])

    smokes, old = parent("smokes"), parent("old")
    risk = genem.param("risk", (2, 2), unit_interval)
    ill = genem.latent("ill", dist.Bernoulli(risk[smokes, old]))
    chances = genem.param("symptoms", (2, 3), unit_interval, init=[[0.3], [0.7]])
    genem.observe("shown", dist.Bernoulli(chances[ill]), person["symptoms"])


def simulate(people: int = 5000) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    smokes, old = (rng.binomial(1, TRUTH[name], people) for name in ("smokes", "old"))
    symptoms = rng.binomial(1, TRUTH["symptoms"][rng.binomial(1, TRUTH["risk"][smokes, old])])
    columns = {"smokes": smokes, "old": old, "symptoms": symptoms}
    return {name: np.where(rng.random(v.shape) < 0.15, np.nan, v) for name, v in columns.items()}


def main() -> genem.Result:
    result = genem.fit(diagnosis, simulate())
    print(result)
    return result


if __name__ == "__main__":
    main()
