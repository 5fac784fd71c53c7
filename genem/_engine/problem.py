"""Everything that stays the same throughout a fit."""

from collections.abc import Callable, Collection
from typing import Any, Generic, NamedTuple, TypeVar

from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._core.snapshot import Snapshot
from genem._data.rows import Rows
from genem._parameters.coordinates import Coordinates

T = TypeVar("T")


class Problem(NamedTuple):
    """A pytree, so one compiled function serves every equal model on data of the same shape."""

    snapshot: Snapshot  # of the model
    rows: Rows
    fixed: Params  # NaN where free
    optimizer: Snapshot

    @property
    def model(self) -> Any:
        return self.snapshot.restore()

    def coordinates(self, params: Params, names: Collection[str] | None = None) -> Coordinates:
        return Coordinates(self.model, params, self.fixed, names)


class PerRow(Generic[T]):
    """A compiled function with results for each row, which serves data in parts too."""

    def __init__(self, function: Callable[[Problem, Params], T]) -> None:
        self._function = compiled()(function)
        self.shapes = self._function.shapes

    def __call__(self, problem: Problem, params: Params) -> T:
        def of_rows(rows: Rows) -> T:
            return self._function(problem._replace(rows=rows), params)

        partitioned = problem.rows.partitioned
        return partitioned.parts.map(of_rows) if partitioned else of_rows(problem.rows)
