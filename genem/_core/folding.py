"""Constant folding, in a jaxpr that is about to be compiled.

A program indexes its parameters by the state. Under `vmap` over all the states the indices are
constants, but XLA would still compile their arithmetic, and a loop for each scatter by them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Var

from genem._core.algebra import Algebra, Atom, has_plain_arrays
from genem._core.runtime import traced
from genem._core.uncompiled.indexing import places_of
from genem._core.uncompiled.operations import Equation, Operation
from genem._core.uncompiled.program import in_numpy, is_understood

Inline = Callable[[Any, Sequence[Atom]], list[Atom]]
"""Adds the equations of a closed jaxpr with these operands, and gives its results."""

_MOST_FOLDED = 2**13  # entries of a constant
_MOST_MOVED = 2**18  # by a gather or a scatter whose places are worked out


class Folding:
    """The known values in a jaxpr, which is read one equation at a time."""

    def __init__(self, algebra: Algebra, inline: Inline) -> None:
        self._algebra, self._inline = algebra, inline
        self._values: dict[Atom, np.ndarray] = {}
        self.constants: dict[Atom, Any] = {}  # which the new jaxpr must be closed over

    def constant(self, value: Any, like: Any) -> Atom:
        variable = Var(like)
        self.constants[variable] = value
        if like.size <= _MOST_FOLDED and has_plain_arrays([variable]) and not traced(value):
            self._values[variable] = np.asarray(value, like.dtype)
        return variable

    def known(self, value: np.ndarray, like: Any) -> Atom:
        """As `constant`, but one number throughout becomes a broadcast."""
        bits = np.ascontiguousarray(value).view(f"u{value.itemsize}")
        if not value.size or (bits != bits.flat[0]).any():
            return self.constant(value, like)
        atom = self._algebra.filled(like, value.flat[0])
        if atom.aval != like:
            return self.constant(value, like)
        if not isinstance(atom, Literal):
            self._values[atom] = value
        return atom

    def value_of(self, atom: Atom) -> np.ndarray | None:
        like = atom.aval
        if isinstance(atom, Literal):
            return np.asarray(atom.val, like.dtype) if has_plain_arrays([atom]) else None
        return self._values.get(atom)

    def results(self, equation: Equation, operands: Sequence[Atom]) -> list[Atom]:
        """Those of the equation on these operands. It is emitted only if need be."""
        values = [*map(self.value_of, operands)]
        if all(value is not None for value in values) and (compute := _computation(equation)):
            like = equation.outvars[0].aval
            with np.errstate(all="ignore"):
                value = np.broadcast_to(compute(*values), like.shape).astype(like.dtype)
            return [self.known(value, like)]
        if plainer := _without_indices(equation, values):
            others = [operands[0], *operands[2:]]
            return self._inline(jax.make_jaxpr(plainer)(*(atom.aval for atom in others)), others)
        return self._algebra.results(equation, operands)


def _computation(equation: Equation) -> Operation | None:
    if equation.primitive.multiple_results or not has_plain_arrays(equation.outvars):
        return None
    if equation.outvars[0].aval.size > _MOST_FOLDED:
        return None
    is_broadcast = equation.primitive.name == "broadcast_in_dim" and is_understood(equation)
    return _with_new_axes(equation) if is_broadcast else in_numpy(equation)


def _with_new_axes(broadcast: Equation) -> Operation | None:
    axes, rank = broadcast.params["broadcast_dimensions"], len(broadcast.params["shape"])
    new = tuple(axis for axis in range(rank) if axis not in axes)
    return partial(np.expand_dims, axis=new) if sorted(axes) == list(axes) else None


def _without_indices(equation: Equation, values: list[Any]) -> Callable[..., Array] | None:
    """A gather or a scatter as a cheaper function of its other operands, if there is one."""
    atoms, rule = (*equation.invars, *equation.outvars), _BY_INDICES.get(equation.primitive.name)
    if not rule or values[1] is None or not (is_understood(equation) and has_plain_arrays(atoms)):
        return None
    fits = all(0 < atom.aval.size <= _MOST_MOVED for atom in atoms)
    return rule(equation, values[1]) if fits else None


def _first_of_run(places: np.ndarray) -> int | None:
    """If they are consecutive."""
    return int(places.flat[0]) if (np.diff(places.ravel()) == 1).all() else None


def _gather(equation: Equation, indices: np.ndarray) -> Callable[[Array], Array] | None:
    shape = equation.outvars[0].aval.shape
    places, inside = places_of(equation, shape)(indices)
    if not inside.all() or (first := _first_of_run(places)) is None:
        return None
    if places.size == equation.invars[0].aval.size:
        return lambda x: lax.reshape(x, shape)
    return lambda x: lax.reshape(lax.slice(_flat(x), [first], [first + places.size]), shape)


def _scatter_add(equation: Equation, indices: np.ndarray) -> Callable[[Array, Array], Array] | None:
    """Each entry gathers its own updates, unless some have far more than others."""
    whole, _, updates = (atom.aval for atom in equation.invars)
    places, inside = places_of(equation, updates.shape)(indices)
    if not inside.all() or whole.dtype == bool:
        return None
    places, zero = places.ravel(), np.zeros((), whole.dtype)
    if (first := _first_of_run(places)) is not None:
        sides = [(first, whole.size - first - places.size, 0)]
        return partial(_added, lambda flat: lax.pad(flat, zero, sides))
    counts = np.bincount(places, minlength=whole.size)
    if whole.size * counts.max() > min(4 * (whole.size + places.size) + 1024, _MOST_FOLDED):
        return None
    order = np.argsort(places, kind="stable")
    ranks = np.arange(places.size) - (np.cumsum(counts) - counts)[places[order]]
    sources = np.full((whole.size, counts.max(), 1), places.size, np.int32)  # at first the zero
    sources[places[order], ranks, 0] = order

    def sums(flat: Array) -> Array:
        padded, axes = lax.pad(flat, zero, [(0, 1, 0)]), lax.GatherDimensionNumbers((), (0,), (0,))
        gathered = lax.gather(padded, sources, axes, (1,), mode="promise_in_bounds")
        return lax.reduce_sum(gathered, [1])

    return partial(_added, sums)


def _added(in_place: Callable[[Array], Array], x: Array, updates: Array) -> Array:
    return lax.add(x, lax.reshape(in_place(_flat(updates)), x.shape))


def _flat(x: Array) -> Array:
    return lax.reshape(x, (x.size,))


_BY_INDICES: dict[str, Callable[[Equation, np.ndarray], Any]] = {
    "gather": _gather,
    "scatter-add": _scatter_add,
}
