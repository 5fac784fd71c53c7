"""JAX's default random numbers in NumPy, bit for bit. Here a key is one 64-bit integer."""

import math
from typing import Any

import jax
import numpy as np

from genem._core.uncompiled.operations import Equation, Operation, Rule

_NAME = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_FEW = 8  # numbers, on which NumPy is faster one by one


def is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype.name == "key<fry>"


def packed(pairs: Any) -> Any:
    """Keys, from their two 32-bit halves along a last axis."""
    return _joined(pairs[..., 0], pairs[..., 1])


def as_jax(keys: Any) -> Any:
    return jax.random.wrap_key_data(_unpacked(keys), impl=_NAME)


def _unpacked(keys: Any) -> Any:
    return np.stack(_halves(keys), -1)


def _joined(high: Any, low: Any) -> Any:
    return high.astype(np.uint64) << 32 | low


def _halves(words: Any) -> tuple[Any, Any]:
    return (words >> 32).astype(np.uint32), words.astype(np.uint32)


def _threefry(keys: Any, counters: Any) -> Any:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    halves = *_halves(keys), *_halves(counters.astype(np.uint64))
    if (entries := np.broadcast(*halves)).size > _FEW:
        return _joined(*_rounds(*halves))
    pairs = np.array([_rounds(*entry) for entry in entries], np.uint32)
    return packed(pairs.reshape(*entries.shape, 2))


def _rounds(a: Any, b: Any, x: Any, y: Any) -> tuple[Any, Any]:
    words = a, b, a ^ b ^ 0x1BD11BDA
    x, y = x + a, y + b
    for turn in range(5):
        for bits in _ROTATIONS[turn % 2]:
            x += y
            y = (y << bits | y >> 32 - bits) ^ x
        x, y = x + words[(turn + 1) % 3], y + words[(turn + 2) % 3] + (turn + 1)
    return x, y


def _drawn(equation: Equation) -> Operation | None:
    """New keys, or random bits: the cipher of 0, 1, 2, ..."""
    if len(equation.outvars) > 1 or not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return None
    shape, result = equation.params["shape"], equation.outvars[0].aval

    def draw(keys: Any) -> Any:
        words = _threefry(keys[..., None], np.arange(math.prod(shape))).reshape(result.shape)
        if is_key(result.dtype) or result.dtype == np.uint64:
            return words
        return np.bitwise_xor(*_halves(words)).astype(result.dtype)

    return draw


def _seeded(equation: Equation) -> Operation | None:
    seed = equation.invars[0].aval.dtype
    if not is_key(equation.outvars[0].aval.dtype):
        return None
    return lambda x: x.astype(f"u{seed.itemsize}").astype(np.uint64)


RANDOM: dict[str, Rule] = {
    "random_bits": _drawn,
    "random_fold_in": lambda _: _threefry,
    "random_seed": _seeded,
    "random_split": _drawn,
    "random_unwrap": lambda _: _unpacked,
    "random_wrap": lambda _: packed,
}
