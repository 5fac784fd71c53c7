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

from genem.extend import InputError, Params, observe, param, refuse_cells, traced, warn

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
_COUNTS = dist.MultinomialProbs, dist.MultinomialLogits, dist.DirichletMultinomial
_LOWER_ENDS = {dist.Pareto: "scale", dist.Levy: "loc"}  # EM cannot move the end of a support
_UNSUITED = (
    *(dist.Unit, dist.CirculantNormal, dist.GaussianCopulaBeta),
    *(dist.MatrixNormal, dist.SineBivariateVonMises),
)
_OTHER_FORMS = "precision_matrix", "scale_tril", "rate_matrix"  # of an argument that comes earlier


@dataclass(frozen=True)
class Emission:
    """For one entry of a dict of columns, or without `column` for the whole row."""

    column: Any
    family: Any
    given: dict[str, Any]  # arguments that are not estimated
    levels: Any  # of a Categorical: one count, or one for each column
    unused: Any = False  # for each column and code, whether it neither occurs nor is declared

    @property
    def free(self) -> dict[str, Any]:
        """The arguments to estimate, and their constraints."""
        accepted = inspect.signature(self.family).parameters.keys() - self.given.keys()
        left_out = {
            *_OTHER_FORMS,
            *(["total_count"] if self.family in _COUNTS else []),
        }
        if not {"covariance_matrix", "scale_matrix"} & self.family.arg_constraints.keys():
            left_out -= {*_OTHER_FORMS}  # it is the only form
        elif self.given.keys() & {*_OTHER_FORMS}:
            left_out |= {"covariance_matrix", "scale_matrix"}
        return {n: c for n, c in self.family.arg_constraints.items() if n in accepted - left_out}

    def key(self, argument: str) -> str:
        return argument if self.column is None else f"{self.column}.{argument}"

    def cells(self, data: Any) -> Any:
        """A frame's columns come under their names as text, though those may be numbers."""
        if self.column is None:
            return data
        if (name := self.column if self.column in data else str(self.column)) not in data:
            raise InputError(f"The data have no column {self.column!r}, only {list(data)}.")
        return data[name]

    def observe(self, row: Any, state: Array, count: int) -> None:
        value = self.cells(row)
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
        if self.family in _COUNTS:
            arguments.setdefault("total_count", value.sum(-1))
        observe(
            "data" if self.column is None else str(self.column), self.family(**arguments), value
        )

    def for_data(
        self, data: Any, weights: Any, params: Params, declared: Any, whole: bool
    ) -> "Emission":
        """With its levels: as given, else as in the parameters, else as `declared` or in the data.

        Unless the data are `whole`, only the codes below the least are known not to occur.
        """
        if isinstance(data, dict) == (self.column is None):
            raise InputError("A dict of emissions goes with a dict of columns, and only with one.")
        codes, probs = self.cells(data), params.get(self.key("probs"))
        if self.family is not dist.CategoricalProbs or self.levels is not None:
            return self
        if traced((codes, probs)):
            if probs is None:
                raise InputError("Under jit or vmap, pass levels=, the number of categories.")
            return replace(self, levels=jnp.asarray(probs).shape[-1])
        codes = codes if traced(weights) else np.where(weights > 0, codes.T, np.nan).T
        if probs is not None:
            probs = np.asarray(probs, float)
            fits = probs.shape[1:-1] == codes.shape[1:] and probs.ndim > 1
            unused = fits and (probs == 0).all(0) & ~_occurring(codes, probs.shape[-1], whole)
            return replace(self, levels=probs.shape[-1], unused=unused)
        name = "data" if self.column is None else f"data[{self.column!r}]"
        complaint = f"is not a code: a whole number from 0 to {_MOST_LEVELS - 1}"
        with np.errstate(invalid="ignore"):
            bad = (codes < 0) | (codes >= _MOST_LEVELS) | (codes % 1 > 0)
            refuse_cells(bad, self.cells(data), name, complaint)
        counts = np.asarray(0 if declared is None else self.cells(declared))
        levels = np.maximum(np.nan_to_num(codes).max(0).astype(int) + 1, counts)
        used = _occurring(codes, levels.max(), whole) | (counts > 0)[..., None]
        return replace(self, levels=levels.tolist(), unused=~used & used.any(-1, keepdims=True))

    def zeros(self, count: int) -> Params:
        """A code that is no level of its column has probability 0, and is no parameter."""
        if self.levels is None:
            return {}
        zero = (np.arange(np.max(self.levels)) >= np.array(self.levels)[..., None]) | self.unused
        held = np.broadcast_to(np.where(zero, 0, np.nan), (count, *zero.shape))
        return {self.key("probs"): held} if zero.any() else {}

    def warn_of_far_codes(self) -> None:
        """Surveys code "no answer" as 9 or 99, far above the answers."""
        columns = (
            np.reshape(self.unused, (-1, np.shape(self.unused)[-1])) if np.any(self.unused) else ()
        )
        for place, unused in enumerate(columns):
            codes = np.flatnonzero(~unused)
            gaps = np.diff(codes)
            if far := [i for i in range(1, len(gaps)) if gaps[i] > 3 * gaps[:i].max()]:
                warn(
                    f"In data, column {place if self.column is None else repr(self.column)} has "
                    f"the code {codes[far[0] + 1]}, far above {codes[far[0]]}. If it means that "
                    "the value is missing, make it NaN. If it is a level, pass levels=."
                )
                return


def _occurring(codes: np.ndarray, levels: int, whole: bool) -> np.ndarray:
    """For each column and code."""
    columns = codes.reshape(len(codes), -1).T
    counts = [np.bincount(c[(c >= 0) & (c < levels)].astype(int), None, levels) for c in columns]
    found = np.reshape(counts, (*codes.shape[1:], levels)) > 0
    return found if whole else np.logical_or.accumulate(found, -1)


def read_emissions(emission: Any, levels: Any) -> tuple[Emission, ...]:
    by_column = emission if isinstance(emission, Mapping) else {None: emission}
    if not by_column:
        raise InputError("emission is an empty dict. Name a distribution for each column.")
    return tuple(
        _read(column, family, levels.get(column) if isinstance(levels, Mapping) else levels)
        for column, family in by_column.items()
    )


def _read(column: Any, family: Any, levels: Any) -> Emission:
    given = {}
    if isinstance(family, partial):
        try:
            given = (
                inspect.signature(family.func)
                .bind_partial(*family.args, **family.keywords)
                .arguments
            )
        except TypeError as error:
            raise InputError(f"The emission {family!r} {error}.") from None
        family = family.func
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
    required = {
        name
        for name, argument in inspect.signature(family).parameters.items()
        if argument.default is argument.empty
    }
    unknown = [*sorted(required - emission.free.keys() - given.keys() - {"total_count"})]
    for name, constraint in emission.free.items():
        ends_support = name in ("low", "high", _LOWER_ENDS.get(family))
        unknown += [name] * (
            constraints.is_dependent(constraint) or constraint.is_discrete or ends_support
        )
    if unknown:
        raise InputError(
            f"The {unknown[0]} of {family.__name__} cannot be estimated. Give its value, as in "
            f"functools.partial(dist.{family.__name__}, {unknown[0]}=...)."
        )
    if family in _UNSUITED or not emission.free | given:
        raise InputError(
            f"{family.__name__} cannot be an emission, as its parameters do not follow from the "
            "shape of a row. Write the model as a program."
        )
    return emission
