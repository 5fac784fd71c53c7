"""Everything that stays the same throughout a fit."""

from collections.abc import Collection
from typing import Any, NamedTuple

from genem._data.rows import Rows
from genem._model import Params
from genem._parameters.coordinates import Coordinates
from genem._snapshot import Snapshot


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
