"""Weighted rows, and the pass over them in blocks."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from genem._core.hosted.primitive import PartitionedData, total
from genem._core.runtime import namespace
from genem._core.sums import sum_over

T = TypeVar("T")

_MOST_ROWS = 4096  # in one block
_USUAL_ROWS = 128  # with fewer, matrix products are slow
_CACHED_NUMBERS = 2**16  # in one block's work space, if that leaves it the usual rows
_MOST_NUMBERS = 2**19


class Rows(NamedTuple):
    """Rows along the first axis; in a block, along the last, where arithmetic vectorises."""

    data: Any
    weights: Array
    labels: Any  # -1 where the latent is not known; None if it never is
    steps: Any = None  # if the rows are not independent, their `Steps` in sequences
    partitioned: PartitionedData | None = None  # if so, these rows only show the shape of a part
    messages: Any = None  # during an E-step, what the other steps of its sequence tell each row
    others: tuple["Rows", ...] = ()  # more buckets of rows, each with a shape of its own
    sparse: tuple[()] | None = None  # if not None, sums skip the blocks that have no weight

    @property
    def buckets(self) -> tuple["Rows", ...]:
        """All the rows, in buckets of one shape."""
        return self._replace(others=()), *self.others

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        """How many numbers one row holds."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.data)) // self.size

    @property
    def total(self) -> Array:
        """The number of observations."""
        if self.partitioned:
            return self.partitioned.total
        return added(namespace(rows).asarray(rows.weights).sum() for rows in self.buckets)

    @property
    def wanted(self) -> Array | None:
        """Of stacked blocks: which to visit, unless all."""
        return None if self.sparse is None else self.weights.sum(1) != 0

    def as_block(self) -> "Rows":
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), self)


def padded_size(count: int) -> int:
    """One of a few sizes, so that similar data share compiled code and blocks divide evenly."""
    if count == 1:
        return 1
    bits = (count - 1).bit_length()
    unit = max(2**bits, 16) if count <= _MOST_ROWS else max(2 ** (bits - 5), _MOST_ROWS)
    return -(-count // unit) * unit


def block_size(rows: Rows, numbers_per_row: int) -> int:
    limit = block_limit(numbers_per_row)
    return rows.size if rows.size <= limit else math.gcd(rows.size, limit)


def block_limit(numbers_per_row: int) -> int:
    size = _MOST_ROWS
    for least, most in (_USUAL_ROWS, _CACHED_NUMBERS), (16, _MOST_NUMBERS):
        while size > least and size * numbers_per_row > most:
            size //= 2
    return size


def sum_parts(function: Callable[[Rows], T], rows: Rows, shared: bool = False) -> T:
    """The sum of `function` over parts, each of which is rows at hand.

    If it is `shared`, one compilation serves all its uses, whichever results each of them reads.
    """
    if rows.partitioned:
        return total(function, rows._replace(partitioned=None), shared)
    return added(map(function, rows.buckets))


def sum_blocks(function: Callable[[Rows], T], rows: Rows, size: int, shared: bool = False) -> T:
    """The sum of `function` over blocks. Neither it nor its derivative holds more than one."""

    def of_part(part: Rows) -> T:
        blocks = in_blocks(part, math.gcd(size, part.size))
        return sum_over(lambda block: function(block.as_block()), blocks, blocks.wanted)

    return sum_parts(of_part, rows, shared)


def added(trees: Iterable[T]) -> T:
    return reduce(partial(jax.tree.map, operator.add), trees)


def in_blocks(rows: Rows, size: int) -> Rows:
    """With a first axis over the blocks."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)


def map_rows(function: Callable[[Rows], T], rows: Rows, size: int) -> T:
    """`function(row)` for every row, a block at a time."""
    return jax.lax.map(function, Rows(*rows[:3], messages=rows.messages), batch_size=size)
