"""Mixtures and hidden Markov models with any emission. Each is a program."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints

from genem.extend import Params, ProgramModel, latent, markov, param, traced
from genem.models._emissions import Emission, read_emissions
from genem.models._requirements import require_count, require_distinct_rows, require_some_values


class _WithEmissions(ProgramModel):
    emission: Any
    levels: Any
    _resolved: tuple[Emission, ...] = ()  # with the levels of the data that it was first bound to

    @property
    @abstractmethod
    def _count(self) -> int: ...

    uses_every_column = True

    def bind(
        self,
        data: Any,
        weights: Any = None,
        params: Params | None = None,
        levels: Any = None,
        whole: bool = True,
    ) -> Any:
        weights = np.ones(1) if weights is None else weights
        emissions = self._resolved or read_emissions(self.emission, self.levels)
        resolved = copy.copy(self)
        vars(resolved)["_resolved"] = tuple(
            e.for_data(data, weights, params or {}, levels, whole) for e in emissions
        )
        return ProgramModel.bind(resolved, data)

    def columns(self, row: Any) -> list[Any]:
        return list(self.emission) if isinstance(self.emission, Mapping) else []

    def accepts_text(self, column: str) -> bool:
        emissions = read_emissions(self.emission, self.levels)
        families = {e.family for e in emissions if e.column is None or str(e.column) == column}
        return families <= {dist.CategoricalProbs, dist.BernoulliProbs}

    def axes(self, name: str, count: int) -> list[str | None]:
        for emission in self._resolved:
            if name in map(emission.key, emission.free):
                last = "level" if emission.family is dist.CategoricalProbs else "column"
                return [None, *["column"] * (count - 2), last][:count]
        return []

    def structure(self, given: Params) -> Params:
        return {n: v for e in self._resolved for n, v in e.zeros(self._count).items()}

    def validate(self, data: Any) -> None:
        for emission in self._resolved:
            emission.warn_of_far_codes()

    def _emit(self, row: Any, state: Any) -> None:
        for emission in self._resolved:
            emission.observe(row, state, self._count)


@dataclass(frozen=True)
class Mixture(_WithEmissions):
    """A finite mixture of any family: x ~ Σₖ weights[k] emission(θ[k]).

    With `dist.Categorical` or `dist.Bernoulli` it is a latent class model. The parameters are
    `weights` (K,), and the family's own arguments, (K, *row shape), under names such as `"rate"`,
    or `"age.loc"` for a column. Categorical probabilities and matrices have one more axis.

    Args:
        components: their number, K.
        emission: a NumPyro family, which applies to each column independently unless it is
            multivariate; or a dict from column to family. `functools.partial` gives an argument
            that is known.
        levels: the number of codes of a Categorical, by default read from the data.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> counts, days = genem.datasets.deaths()
        >>> result = genem.fit(genem.models.Mixture(2, dist.Poisson), counts, weights=days)
        >>> print(sorted(result.params["rate"].round(2).tolist()))
        [1.26, 2.66]
    """

    components: int
    emission: Any
    levels: Any = None

    def __post_init__(self) -> None:
        require_count(self.components, "components")
        read_emissions(self.emission, self.levels)

    def describe(self, row: Any) -> None:
        weights = param("weights", self.components, constraints.simplex)
        self._emit(row, latent("component", dist.Categorical(weights)))

    def validate(self, data: Any) -> None:
        super().validate(data)
        used = (
            {str(e.column): e.cells(data) for e in self._resolved}
            if isinstance(data, dict)
            else data
        )
        require_distinct_rows(used, self.components)

    @property
    def _count(self) -> int:
        return self.components


@dataclass(frozen=True)
class HiddenMarkov(_WithEmissions):
    """A hidden Markov model with any emission, fitted by Baum-Welch (Baum and others, 1970).

    The data are one sequence with a row for each step, a list of sequences, or the groups of
    `genem.group`. The parameters are `initial` (K,), `transitions` (K, K) from row to column, and
    the emission's. An exact zero in the start of the first two is structural: it is held, and not
    counted as free.

    Args:
        states: their number, K.
        emission: as in `Mixture`.
        levels: likewise.

    Example:
        >>> import genem, numpyro.distributions as dist
        >>> waits = genem.datasets.geyser()["waiting"]
        >>> result = genem.fit(genem.models.HiddenMarkov(2, dist.Normal), waits, restarts=2)
        >>> print(sorted(result.params["loc"].round().tolist()))
        [59.0, 82.0]
    """

    states: int
    emission: Any
    levels: Any = None

    def __post_init__(self) -> None:
        require_count(self.states, "states")
        read_emissions(self.emission, self.levels)

    def describe(self, row: Any) -> None:
        initial = param("initial", self.states, constraints.simplex)
        transitions = param("transitions", (self.states, self.states), constraints.simplex)
        self._emit(row, markov("state", initial, transitions))

    groups_are_sequences = True

    def reads_sequences(self, steps: Any) -> bool:
        return True

    def validate(self, data: Any) -> None:
        super().validate(data)
        require_some_values(data)

    def structure(self, given: Params) -> Params:
        zeros = {n: given[n] == 0 for n in ("initial", "transitions") if n in given}
        where = jnp.where if traced(zeros) else np.where
        held = {n: where(z, 0, np.nan) for n, z in zeros.items() if traced(z) or z.any()}
        return super().structure(given) | held

    @property
    def _count(self) -> int:
        return self.states
