"""A NumPyro family for each state, with its parameters read from the family's own constraints."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from genem.extend import InputError, Params, observe, param, refuse_cells, traced

_MOST_LEVELS = 10_000
# NumPyro's functions that choose between probabilities and logits.
_CLASSES = {
    dist.Bernoulli: dist.BernoulliProbs,
    dist.Binomial: dist.BinomialProbs,
    dist.Categorical: dist.CategoricalProbs,
    dist.Geometric: dist.GeometricProbs,
    dist.Multinomial: dist.MultinomialProbs,
    dist.NegativeBinomial: dist.NegativeBinomialProbs,
}
_OTHER_FORMS = "precision_matrix", "scale_tril", "rate_matrix"  # of an argument that comes earlier


@dataclass(frozen=True)
class Emission:
    """For one entry of a dict of columns, or without `column` for the whole row."""

    column: Any
    family: Any
    given: dict[str, Any]  # arguments that are not estimated
    levels: Any  # of a Categorical: one count, or one for each column

    @property
    def free(self) -> dict[str, Any]:
        """The arguments to estimate, and their constraints."""
        accepted = inspect.signature(self.family).parameters.keys() - self.given.keys()
        left_out = {
            *_OTHER_FORMS,
            *(["total_count"] if self.family is dist.MultinomialProbs else []),
        }
        if self.given.keys() & {*_OTHER_FORMS}:
            left_out |= {"covariance_matrix", "scale_matrix"}
        return {n: c for n, c in self.family.arg_constraints.items() if n in accepted - left_out}

    def key(self, argument: str) -> str:
        return argument if self.column is None else f"{self.column}.{argument}"

    def observe(self, row: Any, state: Array, count: int) -> None:
        value = row if self.column is None else row[self.column]
        categorical, arguments = self.family is dist.CategoricalProbs, dict(self.given)
        event = 0 if categorical else max(c.event_dim for c in self.family.arg_constraints.values())
        if event and not value.ndim:
            raise InputError(f"{self.family.__name__} needs several columns, as rows x columns.")
        length = np.max(self.levels) if categorical else value.shape[-1:] and value.shape[-1]
        for name, constraint in self.free.items():
            shape = (
                count,
                *value.shape[: value.ndim - min(event, 1)],
                *[length] * constraint.event_dim,
            )
            # A rate of 0 is allowed, but as a limit, like any bound.
            positive = (
                isinstance(constraint, constraints.greater_than_eq) and constraint.lower_bound == 0
            )
            constraint = constraints.positive if positive else constraint
            arguments[name] = param(self.key(name), shape, constraint)[state]
        if self.family is dist.MultinomialProbs:
            arguments.setdefault("total_count", value.sum(-1))
        observe(
            "data" if self.column is None else str(self.column), self.family(**arguments), value
        )

    def for_data(self, data: Any, weights: Any, params: Params) -> "Emission":
        """With the number of levels: as given, else as in the parameters, else in the data."""
        if isinstance(data, dict) == (self.column is None):
            raise InputError("A dict of emissions goes with a dict of columns, and only with one.")
        if self.column is not None and self.column not in data:
            raise InputError(f"The data have no column {self.column!r}, only {list(data)}.")
        if self.family is not dist.CategoricalProbs or self.levels is not None:
            return self
        if self.key("probs") in params:
            return replace(self, levels=jnp.asarray(params[self.key("probs")]).shape[-1])
        codes = data if self.column is None else data[self.column]
        if traced(codes):
            raise InputError("Under jit or vmap, pass levels=, the number of categories.")
        codes = codes if traced(weights) else np.where((weights > 0), codes.T, 0).T
        name = "data" if self.column is None else f"data[{self.column!r}]"
        complaint = f"is not a code: a whole number from 0 to {_MOST_LEVELS - 1}"
        with np.errstate(invalid="ignore"):
            refuse_cells(
                (codes < 0) | (codes >= _MOST_LEVELS) | (codes % 1 > 0), codes, name, complaint
            )
        return replace(self, levels=(np.nan_to_num(codes).max(0).astype(int) + 1).tolist())

    def zeros(self, count: int) -> Params:
        """A column with fewer levels than the others has probability 0 for the rest."""
        if len(np.unique(self.levels)) == 1:
            return {}
        held = np.where(
            np.arange(np.max(self.levels)) < np.array(self.levels)[..., None], np.nan, 0
        )
        return {self.key("probs"): np.broadcast_to(held, (count, *held.shape))}


def read_emissions(emission: Any, levels: Any) -> tuple[Emission, ...]:
    by_column = emission if isinstance(emission, Mapping) else {None: emission}
    if not by_column:
        raise InputError("emission is an empty dict. Name a distribution for each column.")
    return tuple(
        _read(column, family, levels.get(column) if isinstance(levels, Mapping) else levels)
        for column, family in by_column.items()
    )


def _read(column: Any, family: Any, levels: Any) -> Emission:
    family, given = (family.func, family.keywords) if isinstance(family, partial) else (family, {})
    family = _CLASSES.get(family, family) if inspect.isfunction(family) else family
    if not (isinstance(family, type) and issubclass(family, dist.Distribution)):
        raise InputError(
            "emission must be a family of NumPyro distributions, such as dist.Poisson without "
            f"arguments, or a dict from column to one; not {family!r}."
        )
    if levels is not None and not (np.asarray(levels).dtype.kind in "iu" and np.min(levels) > 0):
        raise InputError(f"levels must be positive integers, not {levels!r}.")
    emission = Emission(
        column, family, dict(given), levels if family is dist.CategoricalProbs else None
    )
    for name, constraint in emission.free.items():
        if constraints.is_dependent(constraint) or constraint.is_discrete:
            raise InputError(
                f"The {name} of {family.__name__} cannot be estimated. Give its value, as in "
                f"functools.partial(dist.{family.__name__}, {name}=...)."
            )
    return emission
