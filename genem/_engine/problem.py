"""Everything that stays the same throughout a fit."""

import math
from collections.abc import Callable, Collection
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from genem._core.bound_model import BoundModel, resolve
from genem._core.compiled import compiled
from genem._core.protocols import Params
from genem._core.snapshot import Snapshot
from genem._data.rows import Rows
from genem._data.table import in_parts_like
from genem._inference.choice import inference_for
from genem._inference.kinds import Inference
from genem._parameters.conditioning import WellConditioned
from genem._parameters.coordinates import Coordinates

T = TypeVar("T")


_MOST_PADDING = 32  # rows in a part, for each row of a sample that is judged there


@jax.tree_util.register_pytree_node_class
class _Untraced(NamedTuple):
    """A value that compiled functions do not get, and that makes no difference to their code."""

    value: Any = None

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "_Untraced":
        return cls()


class Problem(NamedTuple):
    """A pytree, so one compiled function serves every equal model on data of the same shape."""

    snapshot: Snapshot  # of the model
    rows: Rows
    fixed: Params  # NaN where free
    optimizer: Snapshot
    direct: tuple[()] | None = None  # if not None, the likelihood is maximised in the place of Q
    whole: _Untraced = _Untraced()  # all the rows, if `rows` are a sample

    def on_sample(self, sample: Rows) -> "Problem":
        return self._replace(rows=sample, whole=_Untraced(self.rows))

    @property
    def is_sample(self) -> bool:
        return self.whole.value is not None

    def shaped_as_whole(self) -> "Problem":
        """With a sample in parts like those of all the rows, so that one trace serves both."""
        whole = self.whole.value
        if whole and whole.partitioned and whole.size <= _MOST_PADDING * self.rows.size:
            return self._replace(rows=in_parts_like(self.rows, whole))
        return self

    @property
    def model(self) -> BoundModel:
        return model_in(self.snapshot)

    def inference(self, params: Params, partition: bool = False) -> Inference:
        """With `partition`, the labels alone decide the states."""
        return inference_for(self.model, params, self.rows, partition)

    def coordinates(self, params: Params, names: Collection[str] | None = None) -> Coordinates:
        kind = Coordinates if self.direct is None else WellConditioned
        return kind(self.model, params, self.fixed, names)


def model_in(snapshot: Snapshot) -> BoundModel:
    model = snapshot.restore()
    return resolve(model, snapshot.guarded(model))


class PerRow(Generic[T]):
    """A compiled function with results for each row, which serves data in parts too."""

    def __init__(self, function: Callable[[Problem, Params], T]) -> None:
        self._function, self._of_part = compiled()(function), compiled(calls=math.inf)(function)
        self.shapes = self._function.shapes

    def __call__(self, problem: Problem, params: Params) -> T:
        rows = problem.rows
        if rows.others:
            each = (self._function(problem._replace(rows=one), params) for one in rows.buckets)
            return jax.tree.map(lambda *found: np.concatenate(found), *each)
        if rows.partitioned:
            return rows.partitioned.parts.map(self.of_part(problem, params))
        return self._function(problem, params)

    def of_part(self, problem: Problem, params: Params) -> Callable[[Rows], T]:
        return lambda rows: self._of_part(problem._replace(rows=rows), params)
