"""A hand-written model to copy: two Poisson rates behind daily counts of death notices.

Only `log_joint` and `posterior` are required. Each describes ONE row; genem does the rest.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import genem


class PoissonMixture:
    def __init__(self, components: int) -> None:
        self.components = components
        # A parameter that is not listed is real.
        self.constraints = {
            "weights": dist.constraints.simplex,
            "rates": dist.constraints.positive,
        }

    def init(self, key: Array, data: Array) -> genem.Params:
        """A random start. Optional if `fit` is given `init=`."""
        spread = jax.random.uniform(key, (self.components,), minval=0.3, maxval=2)
        equal = jnp.full(self.components, 1 / self.components)
        return {"weights": equal, "rates": data.mean() * spread}

    def log_joint(self, params: genem.Params, x: Array, z: Array) -> Array:
        """log p(x, z)."""
        return jnp.log(params["weights"][z]) + dist.Poisson(params["rates"][z]).log_prob(x)

    def posterior(self, params: genem.Params, x: Array) -> dist.Distribution:
        """p(z | x)."""
        states = jnp.arange(self.components)
        return dist.Categorical(logits=jax.vmap(lambda z: self.log_joint(params, x, z))(states))

    def m_step(self, params: genem.Params, expect: genem.Expect) -> genem.Params:
        """Optional: a parameter that is not returned gets the gradient M-step."""

        def statistics(x: Array, z: Array) -> tuple[Array, Array]:
            member = jax.nn.one_hot(z, self.components)
            return member, member * x

        count, total = expect(statistics)
        return {"weights": count / count.sum(), "rates": total / count}


def main() -> genem.Result:
    model = PoissonMixture(2)
    deaths, days = genem.datasets.deaths()
    print(genem.check(model, deaths, weights=days))
    result = genem.fit(model, deaths, weights=days)
    print(result)
    print("Stationarity:", genem.stationarity(model, result.params, deaths, weights=days))
    return result


if __name__ == "__main__":
    main()
