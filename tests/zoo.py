"""Models, as users would write them: one for each kind of posterior and M-step."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

import genem


class Enumerated:
    states = 2

    def posterior(self, params, x):
        joint = jax.vmap(lambda z: self.log_joint(params, x, z))(jnp.arange(self.states))
        return dist.Categorical(logits=joint)


class Poissons(Enumerated):
    constraints = {"weights": constraints.simplex, "rates": constraints.positive}

    def init(self, key, data):
        rates = data.mean() * jax.random.uniform(key, (2,), minval=0.3, maxval=2)
        return {"weights": jnp.full(2, 0.5), "rates": rates}

    def log_joint(self, params, x, z):
        return jnp.log(params["weights"][z]) + dist.Poisson(params["rates"][z]).log_prob(x)

    def m_step(self, params, expect):
        count, total = expect(lambda x, z: (jax.nn.one_hot(z, 2), jax.nn.one_hot(z, 2) * x))
        return {"weights": count / count.sum(), "rates": total / count}


class PoissonsWithPrior(Poissons):
    """Five pseudo-counts for each weight, of which the inherited `m_step` knows nothing."""

    def log_prior(self, params):
        return dist.Dirichlet(jnp.full(2, 6.0)).log_prob(params["weights"])


class Normals(Enumerated):
    """Its M-step takes two passes."""

    constraints = {"weights": constraints.simplex, "sds": constraints.positive}

    def init(self, key, data):
        means = jax.random.choice(key, data, (2,), replace=False)
        return {"weights": jnp.full(2, 0.5), "means": means, "sds": jnp.full(2, data.std())}

    def log_joint(self, params, x, z):
        emission = dist.Normal(params["means"][z], params["sds"][z])
        return jnp.log(params["weights"][z]) + emission.log_prob(x)

    def m_step(self, params, expect):
        count, total = expect(lambda x, z: (jax.nn.one_hot(z, 2), jax.nn.one_hot(z, 2) * x))
        means = total / count
        squares = expect(lambda x, z: jax.nn.one_hot(z, 2) * (x - means) ** 2)
        return {"weights": count / count.sum(), "means": means, "sds": jnp.sqrt(squares / count)}


class NormalsByGradient(Normals):
    m_step = None


class NormalsPartlyByGradient(Normals):
    def m_step(self, params, expect):
        count = expect(lambda x, z: jax.nn.one_hot(z, 2))
        return {"weights": count / count.sum()}


class StudentT:
    """A normal whose precision is Gamma: the posterior needs quadrature."""

    constraints = {"scale": constraints.positive}

    def __init__(self, df=4.0):
        self.df = df

    def init(self, key, data):
        return {"loc": data.mean(), "scale": data.std()}

    def log_joint(self, params, x, z):
        emission = dist.Normal(params["loc"], params["scale"] / jnp.sqrt(z))
        return dist.Gamma(self.df / 2, self.df / 2).log_prob(z) + emission.log_prob(x)

    def posterior(self, params, x):
        distance = ((x - params["loc"]) / params["scale"]) ** 2
        return dist.Gamma((self.df + 1) / 2, (self.df + distance) / 2)

    def m_step(self, params, expect):
        n, precision, total = expect(lambda x, z: (1.0, z, z * x))
        loc = total / precision
        return {"loc": loc, "scale": jnp.sqrt(expect(lambda x, z: z * (x - loc) ** 2) / n)}


class RandomIntercept:
    """A row is a group's measurements around its own level: the posterior is Gaussian."""

    constraints = {"between": constraints.positive, "within": constraints.positive}

    def init(self, key, data):
        return {"mean": data.mean(), "between": data.var() / 2, "within": data.var() / 2}

    def log_joint(self, params, x, z):
        level = dist.Normal(params["mean"], jnp.sqrt(params["between"])).log_prob(z)
        return level + dist.Normal(z, jnp.sqrt(params["within"])).log_prob(x).sum()

    def posterior(self, params, x):
        variance = 1 / (1 / params["between"] + len(x) / params["within"])
        mean = variance * (params["mean"] / params["between"] + x.sum() / params["within"])
        return dist.Normal(mean, jnp.sqrt(variance))

    def m_step(self, params, expect):
        n, total, within = expect(lambda x, z: (1.0, z, jnp.mean((x - z) ** 2)))
        between = expect(lambda x, z: (z - total / n) ** 2)
        return {"mean": total / n, "between": between / n, "within": within / n}


class Factors:
    """x = loadings z + noise, with two factors that any rotation leaves as good."""

    constraints = {"noise": constraints.positive}

    def init(self, key, data):
        return {"loadings": jax.random.normal(key, (data.shape[1], 2)), "noise": data.var()}

    def log_joint(self, params, x, z):
        emission = dist.Normal(params["loadings"] @ z, jnp.sqrt(params["noise"]))
        return dist.Normal().log_prob(z).sum() + emission.log_prob(x).sum()

    def posterior(self, params, x):
        loadings, noise = params["loadings"], params["noise"]
        covariance = jnp.linalg.inv(jnp.eye(2) + loadings.T @ loadings / noise)
        return dist.MultivariateNormal(covariance @ loadings.T @ x / noise, covariance)

    def m_step(self, params, expect):
        n, xz, zz = expect(lambda x, z: (1.0, jnp.outer(x, z), jnp.outer(z, z)))
        loadings = xz @ jnp.linalg.inv(zz)
        noise = expect(lambda x, z: jnp.mean((x - loadings @ z) ** 2)) / n
        return {"loadings": loadings, "noise": noise}


class Mistaken(Normals):
    """`mistake(old, new)` replaces some of what the right M-step returns."""

    def __init__(self, mistake):
        self.mistake = mistake

    def m_step(self, params, expect):
        new = super().m_step(params, expect)
        return new | self.mistake(params, new)


def coin(key):
    return jax.random.bernoulli(jax.random.fold_in(key, 1))


@genem.program
def gaussians(x):
    weights = genem.param("weights", (2,), constraints.simplex)
    means = genem.param("means", (2, len(x)))
    covariances = genem.param("covariances", (2, len(x), len(x)), constraints.positive_definite)
    z = genem.latent("z", dist.Categorical(weights))
    genem.observe("x", dist.MultivariateNormal(means[z], covariances[z]), x)


@genem.program
def overdispersed(count):
    """A negative binomial, as a Poisson whose rate varies."""
    shape = genem.param("shape", (), constraints.positive)
    frailty = genem.latent("frailty", dist.Gamma(shape, shape))
    mean = genem.param("mean", (), constraints.positive)
    genem.observe("count", dist.Poisson(mean * frailty), count)


@genem.program
def one_factor(x):
    ability = genem.latent("ability", dist.Normal(0, 1))
    mean = genem.param("mean", x.shape) + genem.param("loadings", x.shape) * ability
    genem.observe("x", dist.Normal(mean, genem.param("sd", x.shape, constraints.positive)), x)


def _random_walk():
    drift = genem.param("drift", (), dist.constraints.positive)
    return genem.markov("level", dist.Normal(0, 3), lambda last: dist.Normal(last, drift))


@genem.program
def local_level(y):
    noise = genem.param("noise", (), dist.constraints.positive)
    genem.observe("y", dist.Normal(_random_walk(), noise), y)


@genem.program
def drifting_counts(y):
    genem.observe("y", dist.Poisson(jnp.exp(_random_walk())), y)


def _shares(name, *shape):
    return genem.param(name, shape, dist.constraints.simplex)


@genem.program
def classes_in_groups(counts):
    kind = genem.latent("kind", dist.Categorical(_shares("kinds", 2)))
    shares, rates = _shares("shares", 2, 2), genem.param("rates", 2, dist.constraints.positive)
    with genem.members(counts) as count:
        z = genem.latent("z", dist.Categorical(shares[kind]))
        genem.observe("count", dist.Poisson(rates[z]), count)


@genem.program
def three_dice(x):
    """Of 17 faces, so that they are too many to enumerate. Each is tilted by the one before."""
    tilt, sd, last = genem.param("tilt"), genem.param("sd", (), dist.constraints.positive), 8
    for i in range(3):
        logits = tilt * (last - 8) * (jnp.arange(17) - 8) / 64
        last = genem.latent(f"z{i}", dist.Categorical(logits=logits))
        genem.observe(f"x{i}", dist.Normal(last, sd), x[i])


@genem.program
def with_a_missing_covariate(row):
    x = genem.latent("x", dist.Normal(genem.param("mean"), 1), value=row[0])
    sd = genem.param("sd", (), dist.constraints.positive)
    genem.observe("y", dist.Normal(genem.param("slope") * x, sd), row[1])


@genem.program(points=64)
def four_rates(counts):
    u = genem.latent("u", dist.Normal(genem.param("mean"), 0.5).expand([4]))
    genem.observe("counts", dist.Poisson(jnp.exp(u)), counts)
