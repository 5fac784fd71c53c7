"""Equal rows as one, with the sum of their weights."""

from dataclasses import replace

import jax
import numpy as np

from genem._data.sampling import SAMPLE_SIZE
from genem._data.table import Table

_LEAST_ROWS = 1024  # fewer are quick as they are, and share compiled code with others of their size
_AT_ONCE = 2**14  # rows, so that the data are never copied whole


def merged(table: Table) -> Table | None:
    """None unless that leaves at most half of the rows."""
    if len(table) < _LEAST_ROWS:
        return None
    some = _hashes(table.taken(np.arange(0, len(table), -(-len(table) // SAMPLE_SIZE))))
    if len(np.unique(some)) > 0.9 * len(some):
        return None
    slices = [slice(start, start + _AT_ONCE) for start in range(0, len(table), _AT_ONCE)]
    hashes = np.concatenate([_hashes(table[rows]) for rows in slices])
    _, first, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    if 2 * len(first) > len(table):
        return None
    for leaf in jax.tree.leaves((table.data, table.labels)):
        if not all(np.array_equal(leaf[first[kinds[r]]], leaf[r], equal_nan=True) for r in slices):
            return None  # two hashes collided
    weights = np.bincount(kinds, table.weights).astype(table.weights.dtype)
    return replace(table.taken(first), weights=weights)


def _hashes(table: Table) -> np.ndarray:
    hashes, rng = np.zeros(len(table), np.uint64), np.random.default_rng(0)
    for leaf in jax.tree.leaves((table.data, table.labels)):
        bits = np.ascontiguousarray(leaf.reshape(len(leaf), -1), float).view(np.uint64)
        hashes += (bits ^ (bits >> 32)) @ (rng.integers(2**63, size=bits.shape[1], dtype="u8") | 1)
    return hashes
