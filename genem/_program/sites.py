"""One statement that a value follows a distribution, and its log-density."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from genem._core.errors import InputError
from genem._core.protocols import innermost, unwrapped
from genem._core.runtime import epsilon, traced
from genem._parameters.charts import chart_type
from genem._program.unknowns import is_unknown
from genem._statistics import densities
from genem._statistics.normal import masked_log_density

GAUSSIAN = (dist.Normal, dist.LogNormal, dist.MultivariateNormal)


class Site(NamedTuple):
    role: str  # "latent", "observed" or "prior"
    distribution: dist.Distribution  # it broadcasts to the value
    value: Array  # with a stand-in where it is missing
    known: Any  # shaped as the value; None if nothing can be missing
    scatter: Any = 0.0  # the value's covariance, if the value is a mean over rows or gaps
    share: Any = None  # for a mean over rows: the fraction of them in which each entry is observed
    statistics: Any = None  # if given, they stand for the value: see `ExponentialFamily`

    @property
    def family(self) -> type:
        return type(self.distribution)

    @property
    def is_average(self) -> bool:
        """Whether the value is a mean over rows. A LogNormal's value is the average logarithm."""
        return self.share is not None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.value.shape[: self.value.ndim - self.distribution.event_dim]

    @property
    def seen(self) -> Any:
        """For each independent draw, whether any of it is known."""
        return np.True_ if self.known is None else self.known.any(self._event_axes)

    @property
    def _event_axes(self) -> tuple[int, ...]:
        return tuple(range(len(self.batch_shape), self.value.ndim))

    def where_known(self, entries: Array) -> Array:
        return entries if self.known is None else jnp.where(self.known, entries, 0)

    def log_density(self) -> Array:
        """NaN if there is a fault."""
        distribution = self.distribution
        if self.family is dist.MultivariateNormal:
            residual = self.where_known(self.value - distribution.loc)
            density = masked_log_density(residual, densities.covariance(distribution), self.known)
        else:
            density = densities.log_density(distribution, self.value)
        for flags in self.faults().values():
            density = jnp.where(flags, jnp.nan, density)
        return jnp.where(self.seen, jnp.broadcast_to(density, self.batch_shape), 0).sum()

    def faults(self) -> dict[str, Array]:
        """What can be wrong, with `{}` for the site's name, and whether it is, for each draw."""
        return self.argument_faults() | self.value_faults()

    def argument_faults(self) -> dict[str, Array]:
        faults, family = {}, self.family.__name__
        for name, declared in self.distribution.arg_constraints.items():
            constraint, value = innermost(declared), vars(self.distribution).get(name)
            bounded = hasattr(constraint, "lower_bound") and not constraint.is_discrete
            if value is not None and (bounded or constraint is constraints.simplex):
                chart = chart_type(constraint)(constraint, jnp.asarray(value) * 1.0, np.False_)
                axes = tuple(range(constraint.event_dim - declared.event_dim, 0))
                text = (
                    f"the {name} of the {family} at {{}} is not within {constraint}. Does a "
                    "parameter lack its constraint?"
                )
                faults[text] = chart.outside(closed=True).any(axes)
        for name, flag in densities.untrusted(self.distribution):
            text = (
                f"the {name} of the {family} at {{}} is so large that rounding hides the density."
            )
            faults[text] = flag
        return faults

    def value_faults(self) -> dict[str, Array]:
        faults, family = {}, self.family.__name__
        if self.role == "observed" and issubclass(self.family, densities.CATEGORICAL):
            levels = self.distribution.support.upper_bound + 1
            text = f"{{}} takes the codes 0 to {levels - 1}, and this is none of them."
            faults[text] = ~densities.in_support(self.distribution.support, self.value)
        if self.known is not None and self._event_axes and self.family not in GAUSSIAN:
            text = f"{{}} is partly missing, but a {family} must be known wholly or not at all."
            faults[text] = ~self.known.all(self._event_axes)
        return faults

    def outside_support(self) -> dict[str, Array]:
        """As `faults`, for a value that the family cannot give."""
        support = densities.support_of(self.distribution)
        coded = issubclass(self.family, densities.CATEGORICAL)  # which is among the faults
        if coded or constraints.is_dependent(support) or densities.is_masked(self.distribution):
            return {}
        text = f"the {self.family.__name__} at {{}} gives only {_in_words(innermost(support))}."
        return {text: self.seen & ~densities.in_support(support, self.value)}


def _in_words(support: Any) -> str:
    if support is constraints.boolean:
        return "0 or 1"
    if isinstance(support, constraints.multinomial):
        return "counts that add up to its total_count"
    if support is constraints.simplex:
        return "shares that add up to 1"
    words = ["whole numbers" if support.is_discrete else "numbers"]
    is_open = type(support) in (constraints.greater_than, type(constraints.positive))
    for side, word in ("lower_bound", "above" if is_open else "from"), ("upper_bound", "up to"):
        if (bound := getattr(support, side, None)) is not None:
            known = not traced(bound) and np.size(bound) == 1
            words += [word, f"{np.asarray(bound).item():g}" if known else "its bound"]
    return (
        " ".join(words)
        if words[1:]
        else f"values within {support}".replace("{", "{{").replace("}", "}}")
    )


def make_site(role: str, distribution: dist.Distribution, value: Array, missing: bool) -> Site:
    distribution = unwrapped(distribution)
    if not missing or not value.size:
        return Site(role, distribution, value, None)
    known = ~is_unknown(value)
    try:
        stand_in = distribution.support.feasible_like(value * 1.0).astype(value.dtype)
    except (NotImplementedError, AttributeError):
        stand_in = jnp.zeros_like(value)
    return Site(role, distribution, jnp.where(known, value, stand_in), known)


def masked_site(normal: dist.Distribution, value: Array, counts: Any, noisy: Any) -> Site:
    """For a continuous state. It has a density only if it `counts`, and where it is `noisy`."""
    normal = unwrapped(normal)
    if type(normal) is dist.Normal:
        counts = counts & noisy
        normal = dist.Normal(normal.loc, jnp.where(counts, normal.scale, 1.0), validate_args=False)
    return Site("latent", normal, value, jnp.broadcast_to(counts, value.shape))


def partly_observed(
    prior: dist.Distribution, latent: Array, value: Array, missing: bool, generating: bool
) -> tuple[Site, Array]:
    """For a latent whose `value` may be known: a site that ties it to that, and the value to use.

    A known discrete value rules out the other levels. A known continuous one takes the place of the
    latent, which then enters only a narrow normal about it, whose integral is 1.
    """
    if prior.is_discrete:
        levels = jnp.arange(int(np.max(getattr(innermost(prior.support), "upper_bound", 1))) + 1)
        certain = dist.CategoricalProbs(1.0 * (latent[..., None] == levels), validate_args=False)
        return make_site("observed", certain, value, missing), latent
    support = innermost(prior.support)
    if support.event_dim:
        raise InputError(f"latent takes no value= for a {type(prior).__name__}. Use observe.")
    known = ~is_unknown(value) if missing else np.True_
    value, narrow = (
        jnp.where(known, value, support.feasible_like(latent * 1.0)),
        epsilon() ** 0.25,
    )
    gaps = [abs(value - getattr(support, side, np.inf)) for side in ("lower_bound", "upper_bound")]
    width = jnp.minimum(jnp.minimum(*gaps), abs(value) + narrow)
    near = dist.Normal(latent, 0.0 if generating else narrow * width, validate_args=False)
    link = Site("observed", near, value, known if missing else None)
    return link, latent if generating else jnp.where(known, value, latent)
