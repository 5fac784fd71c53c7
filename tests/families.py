"""NumPyro's families, each with its log-density in 60 digits and arguments out to the limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
from mpmath import exp, log, loggamma, pi

mp.mp.dps = 60
INF = np.inf


class Family(NamedTuple):
    make: Callable  # from the arguments
    log_density: Callable  # from a value and the arguments
    values: list
    arguments: list  # every combination is tried; the first of each is an ordinary one


def xlog(count, p):
    return count * log(p) if count else mp.mpf(0)


def log_beta(a, b):
    return loggamma(a) + loggamma(b) - loggamma(a + b)


def log_choose(n, k):
    return loggamma(n + 1) - loggamma(k + 1) - loggamma(n - k + 1)


def sigmoid(x):
    return 1 / (1 + exp(-x))


def counting(formula, most=INF):
    return lambda x, *a: formula(x, *a) if 0 <= x <= most and x == int(x) else -mp.inf


def above(low, formula, closed=False):
    return lambda x, *a: formula(x, *a) if x > low or (closed and x == low) else -mp.inf


def located(formula):
    return lambda x, loc, scale: formula((x - loc) / scale) - log(scale)


def normal(z):
    return -(z**2) / 2 - log(2 * pi) / 2


def student(x, df):
    constant = loggamma((df + 1) / 2) - loggamma(df / 2) - log(df * pi) / 2
    return constant - (df + 1) / 2 * log(1 + x**2 / df)


def poisson(x, rate):
    return xlog(x, rate) - rate - loggamma(x + 1)


def binomial(x, n, p, q):
    return log_choose(n, x) + xlog(x, p) + xlog(n - x, q)


def negative_binomial(x, r, mean):
    ways = loggamma(x + r) - loggamma(r) - loggamma(x + 1)
    return ways - r * log(1 + mean / r) + xlog(x, mean / (r + mean))


def gamma(x, a, rate):
    return a * log(rate) + (a - 1) * log(x) - rate * x - loggamma(a)


def beta(x, a, b):
    return (a - 1) * log(x) + (b - 1) * log(1 - x) - log_beta(a, b) if 0 < x < 1 else -mp.inf


def inflated(x, gate, base):
    return log(gate * (x == 0) + (1 - gate) * exp(base))


def hurdle(x, gate, positive):
    return log(gate) if x == 0 else log(1 - gate) + positive()


def ordered(x, predictor):
    cuts = [-mp.inf, -1, 2, mp.inf]
    upper, lower = cuts[int(x) + 1] - predictor, cuts[int(x)] - predictor
    return log(
        sigmoid(upper) - sigmoid(lower) if predictor > 0 else sigmoid(-lower) - sigmoid(-upper)
    )


def pair(first, second):
    return jnp.stack(jnp.broadcast_arrays(first, second), -1)


REALS, POSITIVES = [0.3, 0.0, -45.0, 2e3], [0.3, 1e-12, 45.0, 0.0, -1.0]
COUNTS, SHARES = [0, 1, 7, 3000, -1, 2.5], [0.3, 1e-12, 1 - 1e-9, -0.1, 1.1]
LOCS, SCALES = [0.5, -1e3], [1.5, 1e-4, 1e6]
PROBS, LOGITS = [0.3, 0.0, 1.0, 1e-30, 1 - 1e-12], [0.4, 0.0, -60.0, 60.0, -INF, INF]
ANY_SIZE, MODERATE = [2.5, 1e-8, 9.99, 10.01, 1e6, 1e12, 1e16, 1e30], [2.5, 1e-3, 1e5]
OF_SEVEN = [0, 3, 7, 8, -1]

FAMILIES = {
    "Normal": Family(dist.Normal, located(normal), REALS, [LOCS, SCALES]),
    "Cauchy": Family(dist.Cauchy, located(lambda z: student(z, 1)), REALS, [LOCS, SCALES]),
    "Laplace": Family(dist.Laplace, located(lambda z: -abs(z) - log(2)), REALS, [LOCS, SCALES]),
    "SoftLaplace": Family(
        dist.SoftLaplace, located(lambda z: -log(pi * mp.cosh(z))), REALS, [LOCS, SCALES]
    ),
    "Logistic": Family(
        dist.Logistic, located(lambda z: log(sigmoid(z) * sigmoid(-z))), REALS, [LOCS, SCALES]
    ),
    "Gumbel": Family(dist.Gumbel, located(lambda z: -z - exp(-z)), REALS, [LOCS, [1.5, 1e6]]),
    "AsymmetricLaplace": Family(
        lambda k: dist.AsymmetricLaplace(0.0, 1.0, k),
        lambda x, k: -log(k + 1 / k) - (x * k if x > 0 else -x / k),
        REALS,
        [SCALES],
    ),
    "AsymmetricLaplaceQuantile": Family(
        lambda q: dist.AsymmetricLaplaceQuantile(0.0, 1.0, q),
        lambda x, q: log(q * (1 - q)) - x * (q - (x < 0)),
        REALS,
        [[0.3, 1e-9, 1 - 1e-6]],
    ),
    "StudentT": Family(
        lambda df, scale: dist.StudentT(df, 0.0, scale),
        lambda x, df, scale: student(x / scale, df) - log(scale),
        REALS,
        [ANY_SIZE, SCALES],
    ),
    "FoldedDistribution": Family(
        lambda df: dist.FoldedDistribution(dist.StudentT(df)),
        above(0, lambda x, df: student(x, df) + log(2), closed=True),
        POSITIVES,
        [ANY_SIZE],
    ),
    "MaskedDistribution": Family(
        lambda df: dist.StudentT(df).mask(np.array(True)), student, REALS, [ANY_SIZE]
    ),
    "MultivariateStudentT": Family(
        lambda df: dist.MultivariateStudentT(df, np.zeros(2), np.array([[2.0, 0], [1, 1]])),
        lambda x, df: (
            -log(4 * pi) - (df + 2) / 2 * log(1 + (x[0] ** 2 / 4 + (x[1] - x[0] / 2) ** 2) / df)
        ),
        [[0.3, -1.0], [0.0, 0.0], [500.0, 2.0]],
        [ANY_SIZE],
    ),
    "TruncatedNormal": Family(
        lambda loc: dist.TruncatedNormal(loc, 1.0, low=0.0),
        above(0, lambda x, loc: normal(x - loc) - log(mp.ncdf(loc)), closed=True),
        [0.3, 45.0, -1.0],
        [[0.5, 50.0, -9.0, -50.0]],
    ),
    "TwoSidedTruncatedDistribution": Family(
        lambda loc: dist.TruncatedNormal(loc, 1.0, low=0.0, high=1.0),
        lambda x, loc: (
            normal(x - loc) - log(mp.ncdf(-abs(loc - 0.5) + 0.5) - mp.ncdf(-abs(loc - 0.5) - 0.5))
        ),
        [0.3, 0.9],
        [[0.2, 50.0, -9.0, -50.0]],
    ),
    "RightCensoredDistribution": Family(
        lambda loc: dist.RightCensoredDistribution(dist.Normal(loc), np.array(True)),
        lambda x, loc: log(mp.ncdf(loc - x)),
        [0.3, 9.0, 45.0],
        [[0.5, -5.0]],
    ),
    "LeftCensoredDistribution": Family(
        lambda loc: dist.LeftCensoredDistribution(dist.Normal(loc), np.array(True)),
        lambda x, loc: log(mp.ncdf(x - loc)),
        [0.3, -9.0, -45.0],
        [[0.5, 5.0]],
    ),
    "censored Weibull": Family(
        lambda k: dist.RightCensoredDistribution(dist.Weibull(2.0, k), np.array(True)),
        lambda x, k: -((x / 2) ** k),
        [0.3, 1e-9, 45.0],
        [[2.5, 0.1]],
    ),
    "IntervalCensoredDistribution": Family(
        lambda loc: dist.IntervalCensoredDistribution(dist.Normal(loc), False, False),
        lambda x, loc: (
            normal(x[0] - loc)
            if x[0] == x[1]
            else log(mp.ncdf(x[1] - loc) - mp.ncdf(x[0] - loc))
            if loc > 0
            else log(mp.ncdf(loc - x[0]) - mp.ncdf(loc - x[1]))
        ),
        [[0.0, 1.0], [0.3, 0.3], [-INF, 0.0], [0.0, INF]],
        [[0.5, 50.0, -50.0]],
    ),
    "VonMises": Family(
        dist.VonMises,
        lambda x, loc, k: (
            k * mp.cos(x - loc) - log(2 * pi * mp.besseli(0, k)) if abs(x) <= pi else -mp.inf
        ),
        [0.3, np.pi, -3.0, 4.0],
        [[0.5, 7.0], MODERATE],
    ),
    "Uniform": Family(
        lambda high: dist.Uniform(0.0, high),
        lambda x, high: -log(high) if 0 <= x <= high else -mp.inf,
        POSITIVES,
        [SCALES],
    ),
    "LogUniform": Family(
        lambda high: dist.LogUniform(0.1, high),
        lambda x, high: -log(x * log(high * 10)) if 0.1 <= x <= high else -mp.inf,
        POSITIVES,
        [[2.5, 1e9]],
    ),
    "Exponential": Family(
        dist.Exponential, above(0, lambda x, r: log(r) - r * x, closed=True), POSITIVES, [SCALES]
    ),
    "HalfNormal": Family(
        dist.HalfNormal,
        above(0, lambda x, s: normal(x / s) + log(2 / s), closed=True),
        POSITIVES,
        [SCALES],
    ),
    "HalfCauchy": Family(
        dist.HalfCauchy,
        above(0, lambda x, s: student(x / s, 1) + log(2 / s), closed=True),
        POSITIVES,
        [SCALES],
    ),
    "Gompertz": Family(
        dist.Gompertz,
        above(0, lambda x, c, r: log(c * r) + r * x - c * mp.expm1(r * x), closed=True),
        POSITIVES,
        [MODERATE, [1.5, 1e-9]],
    ),
    "LogNormal": Family(
        dist.LogNormal,
        above(0, lambda x, m, s: normal((log(x) - m) / s) - log(s * x)),
        POSITIVES,
        [LOCS, SCALES],
    ),
    "Gamma": Family(dist.Gamma, above(0, gamma), POSITIVES, [MODERATE, SCALES]),
    "Chi2": Family(dist.Chi2, above(0, lambda x, df: gamma(x, df / 2, 0.5)), POSITIVES, [MODERATE]),
    "InverseGamma": Family(
        dist.InverseGamma,
        above(0, lambda x, a, r: gamma(1 / x, a, r) - 2 * log(x)),
        POSITIVES,
        [MODERATE, SCALES],
    ),
    "Weibull": Family(
        dist.Weibull,
        above(0, lambda x, s, k: log(k / s) + (k - 1) * log(x / s) - (x / s) ** k),
        POSITIVES,
        [SCALES, [2.5, 1e-3, 30.0]],
    ),
    "Dagum": Family(
        dist.Dagum,
        above(
            0,
            lambda x, p, a, b: (
                log(a * p / x) + a * p * log(x / b) - (p + 1) * log((x / b) ** a + 1)
            ),
        ),
        POSITIVES,
        [MODERATE, [2.5, 200.0], SCALES],
    ),
    "Levy": Family(
        lambda s: dist.Levy(0.0, s),
        above(0, lambda x, s: log(s / 2 / pi) / 2 - s / 2 / x - 1.5 * log(x)),
        POSITIVES,
        [SCALES],
    ),
    "Pareto": Family(
        lambda a: dist.Pareto(0.3, a),
        above(0.3, lambda x, a: log(a / x) + a * log(0.3 / x), closed=True),
        POSITIVES,
        [MODERATE],
    ),
    "Beta": Family(dist.Beta, beta, SHARES, [MODERATE, MODERATE]),
    "BetaProportion": Family(
        dist.BetaProportion, lambda x, m, c: beta(x, m * c, (1 - m) * c), SHARES, [[0.3], MODERATE]
    ),
    "Kumaraswamy": Family(
        dist.Kumaraswamy,
        lambda x, a, b: (
            log(a * b) + (a - 1) * log(x) + (b - 1) * log(1 - x**a) if 0 < x < 1 else -mp.inf
        ),
        SHARES,
        [MODERATE, MODERATE],
    ),
    "Dirichlet": Family(
        lambda a, b: dist.Dirichlet(pair(a, b)),
        lambda x, a, b: beta(x[0], a, b) if sum(x) == 1 else -mp.inf,
        [[0.25, 0.75], [0.5, 0.75]],
        [MODERATE, MODERATE],
    ),
    "HurdleLogNormal": Family(
        dist.HurdleLogNormal,
        above(0, lambda x, g, m: hurdle(x, g, lambda: normal(log(x) - m) - log(x)), closed=True),
        POSITIVES,
        [PROBS, LOCS],
    ),
    "HurdleGamma": Family(
        dist.HurdleGamma,
        above(0, lambda x, g, a, r: hurdle(x, g, lambda: gamma(x, a, r)), closed=True),
        POSITIVES,
        [PROBS, MODERATE, [1.5]],
    ),
    "Bernoulli": Family(
        dist.Bernoulli, counting(lambda x, p: binomial(x, 1, p, 1 - p), 1), COUNTS, [PROBS]
    ),
    "BernoulliLogits": Family(
        dist.BernoulliLogits,
        counting(lambda x, t: binomial(x, 1, sigmoid(t), sigmoid(-t)), 1),
        COUNTS,
        [LOGITS],
    ),
    "Binomial": Family(
        lambda p: dist.Binomial(7, p),
        counting(lambda x, p: binomial(x, 7, p, 1 - p), 7),
        OF_SEVEN,
        [PROBS],
    ),
    "BinomialLogits": Family(
        lambda t: dist.BinomialLogits(t, 7),
        counting(lambda x, t: binomial(x, 7, sigmoid(t), sigmoid(-t)), 7),
        OF_SEVEN,
        [LOGITS],
    ),
    "BetaBinomial": Family(
        lambda a, b: dist.BetaBinomial(a, b, 7),
        counting(lambda x, a, b: log_choose(7, x) + log_beta(a + x, b + 7 - x) - log_beta(a, b), 7),
        OF_SEVEN,
        [ANY_SIZE, ANY_SIZE],
    ),
    "Geometric": Family(
        dist.Geometric, counting(lambda x, p: log(p) + xlog(x, 1 - p)), COUNTS, [PROBS]
    ),
    "GeometricLogits": Family(
        dist.GeometricLogits,
        counting(lambda x, t: log(sigmoid(t)) + xlog(x, sigmoid(-t))),
        COUNTS,
        [LOGITS],
    ),
    "Poisson": Family(dist.Poisson, counting(poisson), COUNTS, [[*SCALES, 0.0]]),
    "NegativeBinomial2": Family(
        lambda r, mean: dist.NegativeBinomial2(mean, r),
        counting(negative_binomial),
        COUNTS,
        [ANY_SIZE, SCALES],
    ),
    "GammaPoisson": Family(
        dist.GammaPoisson,
        counting(lambda x, r, rate: negative_binomial(x, r, r / rate)),
        COUNTS,
        [ANY_SIZE, [1.5, 1e12, INF]],
    ),
    "NegativeBinomialProbs": Family(
        dist.NegativeBinomialProbs,
        counting(lambda x, r, p: negative_binomial(x, r, r * p / (1 - p))),
        COUNTS,
        [ANY_SIZE, [0.3, 1e-14]],
    ),
    "NegativeBinomialLogits": Family(
        dist.NegativeBinomialLogits,
        counting(lambda x, r, t: negative_binomial(x, r, r * exp(t))),
        COUNTS,
        [ANY_SIZE, [0.4, -35.0, 35.0]],
    ),
    "BetaNegativeBinomial": Family(
        dist.BetaNegativeBinomial,
        counting(
            lambda x, a, b, n: log_choose(x + n - 1, x) + log_beta(a + x, b + n) - log_beta(a, b)
        ),
        COUNTS,
        [MODERATE, MODERATE, MODERATE],
    ),
    "ZeroInflatedPoisson": Family(
        dist.ZeroInflatedPoisson,
        counting(lambda x, gate, rate: inflated(x, gate, poisson(x, rate))),
        COUNTS,
        [PROBS, [*SCALES, 0.0]],
    ),
    "ZeroInflatedNegativeBinomial2": Family(
        lambda t, r: dist.ZeroInflatedNegativeBinomial2(3.0, r, gate_logits=t),
        counting(
            lambda x, t, r: log(
                sigmoid(t) * (x == 0) + sigmoid(-t) * exp(negative_binomial(x, r, 3))
            )
        ),
        COUNTS,
        [LOGITS, ANY_SIZE],
    ),
    "HurdlePoisson": Family(
        dist.HurdlePoisson,
        counting(lambda x, g, r: hurdle(x, g, lambda: poisson(x, r) - log(-mp.expm1(-r)))),
        COUNTS,
        [PROBS, [*SCALES, 1e-14]],
    ),
    "Categorical": Family(
        lambda p: dist.Categorical(pair(1 - p, p)),
        counting(lambda x, p: binomial(x, 1, p, 1 - p), 1),
        [0, 1],
        [PROBS],
    ),
    "CategoricalLogits": Family(
        lambda t: dist.CategoricalLogits(pair(0.0, t)),
        counting(lambda x, t: binomial(x, 1, sigmoid(t), sigmoid(-t)), 1),
        [0, 1],
        [LOGITS[:-1]],
    ),
    "OrderedLogistic": Family(
        lambda t: dist.OrderedLogistic(t, np.array([-1.0, 2])), ordered, [0, 1, 2], [LOGITS[:4]]
    ),
    "Multinomial": Family(
        lambda p: dist.Multinomial(7, pair(p, 1 - p)),
        lambda x, p: binomial(x[0], 7, p, 1 - p) if sum(x) == 7 else -mp.inf,
        [[0, 7], [3, 4], [3, 3]],
        [PROBS],
    ),
    "MultinomialLogits": Family(
        lambda t: dist.MultinomialLogits(pair(t, 0.0), 7),
        lambda x, t: binomial(x[0], 7, sigmoid(t), sigmoid(-t)),
        [[0, 7], [3, 4]],
        [LOGITS[:-1]],
    ),
    "DirichletMultinomial": Family(
        lambda a, b: dist.DirichletMultinomial(pair(a, b), 7),
        lambda x, a, b: log_choose(7, x[0]) + log_beta(a + x[0], b + x[1]) - log_beta(a, b),
        [[0, 7], [3, 4]],
        [ANY_SIZE, ANY_SIZE],
    ),
}
