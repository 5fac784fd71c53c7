"""The primitives that move entries about, in NumPy."""

import math
from functools import lru_cache, partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from genem._core.uncompiled.keys import is_key
from genem._core.uncompiled.operations import Equation, Operation, Rule

_MOST_REMEMBERED = 4096  # places


def _reshape(equation: Equation) -> Operation | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    shape = equation.outvars[0].aval.shape
    return (
        methodcaller("reshape", shape) if shape else itemgetter((0,) * equation.invars[0].aval.ndim)
    )


def _slice(equation: Equation) -> Operation:
    starts, ends, strides = itemgetter("start_indices", "limit_indices", "strides")(equation.params)
    return itemgetter(tuple(map(slice, starts, ends, strides or [1] * len(starts))))


def _split(equation: Equation) -> Operation:
    before, ends = (slice(None),) * equation.params["axis"], np.cumsum(equation.params["sizes"])
    parts = [(*before, part) for part in map(slice, [0, *ends], ends)]
    return lambda x: [x[part] for part in parts]


def _pad(equation: Equation) -> Operation | None:
    sides, shape = equation.params["padding_config"], equation.outvars[0].aval.shape
    if any(min(side) < 0 for side in sides):
        return None
    inner = tuple(slice(a, n - b, gap + 1) for (a, b, gap), n in zip(sides, shape, strict=True))

    def pad(x: Any, filling: Any) -> Any:
        padded = np.full(shape, filling)
        padded[inner] = x
        return padded

    return pad


def _window(x: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    """Moved, if need be, to lie within the array."""
    axes = zip(starts, sizes, x.shape, strict=True)
    return tuple([slice(at := min(max(int(a), 0), n - size), at + size) for a, size, n in axes])


def _dynamic_slice(equation: Equation) -> Operation:
    return lambda x, *starts: x[_window(x, starts, equation.params["slice_sizes"])]


def _updated(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x, starts, update.shape)] = update
    return x


def places_of(equation: Equation, shape: tuple[int, ...]) -> Operation:
    """For the windows of a gather or a scatter, which together have this `shape`.

    From the indices to each entry's place in the flat array, and whether its window was in range.
    """
    within, collapsed, indexed, batched, of_indices = equation.params["dimension_numbers"]
    whole = equation.invars[0].aval.shape
    strides = [math.prod(whole[axis + 1 :]) for axis in range(len(whole))]
    across = [axis for axis in range(len(shape)) if axis not in within]
    kept = [axis for axis in range(len(whole)) if axis not in (*collapsed, *batched)]
    axes = dict(zip([*kept, *batched], [*within, *(across[i] for i in of_indices)], strict=True))
    ranges = np.indices(shape, sparse=True)
    offsets = sum((strides[axis] * ranges[own] for axis, own in axes.items()), np.zeros((), int))
    most = [whole[axis] - (shape[axes[axis]] if axis in kept else 1) for axis in indexed]

    def places(indices: Any) -> tuple[Any, Any]:
        starts, inside = np.zeros((), int), np.True_
        for column, axis in enumerate(indexed):
            given = np.expand_dims(indices[..., column], tuple(within)).astype(int, copy=False)
            clipped = np.minimum(np.maximum(given, 0), most[column])
            starts, inside = starts + strides[axis] * clipped, inside & (clipped == given)
        return np.broadcast_to(starts + offsets, shape), inside

    if math.prod(shape) > _MOST_REMEMBERED:
        return places
    like = equation.invars[1].aval

    @lru_cache(maxsize=1)  # as the indices are often the same in every call
    def of_bytes(bits: bytes) -> tuple[Any, Any]:
        return places(np.frombuffer(bits, like.dtype).reshape(like.shape))

    return lambda indices: of_bytes(indices.tobytes())


def _takes_rows(equation: Equation) -> bool:
    """Whether a gather is `x[rows]`, which NumPy does without a place for each entry."""
    within, _, indexed, batched, _ = equation.params["dimension_numbers"]
    operand, indices, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    fills = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
    return bool(
        indices.size
        and tuple(equation.params["slice_sizes"]) == (1, *operand.shape[1:])
        and tuple(within) == tuple(range(indices.ndim - 1, result.ndim))
        and indexed[0] == 0
        and not (batched or (fills and len(indexed) > 1))
    )


def _gather(equation: Equation) -> Operation | None:
    if not equation.invars[0].aval.size or is_key(equation.invars[0].aval.dtype):
        return None
    places = places_of(equation, equation.outvars[0].aval.shape)
    fills = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP

    shape, takes_rows = equation.outvars[0].aval.shape, _takes_rows(equation)

    def gather(x: Any, indices: Any) -> Any:
        if takes_rows and (rows := indices[..., 0]).min() >= 0 and rows.max() < len(x):
            return x.take(rows, 0).reshape(shape)
        flat, inside = places(indices)
        found = x.take(flat)
        if not fills or inside.all():
            return found
        return np.where(inside, found, np.array(equation.params["fill_value"]).astype(x.dtype))

    return gather


def _scatter(combine: Operation, equation: Equation) -> Operation | None:
    applies = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None
    if applies or not equation.invars[0].aval.size:
        return None
    places = places_of(equation, equation.invars[2].aval.shape)
    drops = equation.params["mode"] != GatherScatterMode.CLIP

    def scatter(x: Any, indices: Any, updates: Any) -> Any:
        (flat, inside), x = places(indices), np.array(x, order="C")
        if drops and not inside.all():
            flat, updates = (a[np.broadcast_to(inside, flat.shape)] for a in (flat, updates))
        combine(x.reshape(-1), flat.ravel(), updates.ravel())
        return x

    return scatter


INDEXING: dict[str, Rule] = {
    "concatenate": lambda e: lambda *parts: np.concatenate(parts, e.params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda _: _updated,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda e: partial(np.flip, axis=e.params["dimensions"]),
    "scatter": partial(_scatter, np.put),
    "scatter-add": partial(_scatter, np.add.at),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda e: lambda *parts: np.stack(parts, e.params["axis"]),
    "tile": lambda e: partial(np.tile, reps=e.params["reps"]),
    "transpose": lambda e: methodcaller("transpose", e.params["permutation"]),
    "unstack": lambda e: lambda x: list(np.moveaxis(x, e.params["axis"], 0)),
}
