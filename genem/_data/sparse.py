"""SciPy's sparse matrices, made dense a few rows at a time."""

from typing import Any

import numpy as np
from scipy import sparse

from genem._core.errors import InputError
from genem._core.protocols import has, is_chain
from genem._data.reading import read_table
from genem._data.sampling import RowTotals
from genem._data.stream import Stream
from genem._data.table import Table, concatenated

_NUMBERS = 2**19  # in one slice


def is_sparse(data: Any) -> bool:
    """One that fits in a slice is read as an array."""
    return sparse.issparse(data) and data.ndim == 2 and np.prod(data.shape) > _NUMBERS


class SparseStream(Stream):
    def __init__(self, model: Any, matrix: Any, weights: Any, labels: Any, mesh: Any) -> None:
        self._matrix = matrix = sparse.csr_array(matrix)
        step = max(_NUMBERS // matrix.shape[1], 1)
        steps = read_table(model, matrix[:1].toarray()).data
        if is_chain(model) or (has(model, "reads_sequences") and model.reads_sequences(steps)):
            raise InputError(
                "A large sparse matrix cannot be one sequence. Pass a list of sequences, or "
                "genem.Batches of them."
            )

        def slices() -> Any:
            return (matrix[i : i + step].toarray() for i in range(0, matrix.shape[0], step))

        super().__init__(model, slices, weights, labels, mesh, resident=False, sequential=False)

    def _extremes(self, table: Table) -> Table:
        """Those of each column would be nearly all the rows, so these are of all the cells."""
        counted = np.flatnonzero(table.weights)
        cells = table.counted().reshape(len(counted), table.width) * 1.0
        gaps = np.isnan(cells)
        known = np.where(gaps, 0, cells)
        signs = [known, -known, gaps, known != np.floor(known)] if len(counted) else []
        rows = np.array([sign.argmax() // table.width for sign in signs], int)
        return table.taken(counted[np.unique(rows)])

    def _survey(self) -> tuple[RowTotals, Table]:
        """With two more rows, of each column's least and greatest value."""
        census, extremes = super()._survey()
        counted = self._matrix if self._weights is None else self._matrix[self._weights > 0]
        if not counted.shape[0]:
            return census, extremes
        ends = np.vstack([end(0).toarray().ravel() for end in (counted.nanmin, counted.nanmax)])
        return census, concatenated(
            [extremes, read_table(self._model, ends).relabelled(np.zeros(2, int))]
        )
