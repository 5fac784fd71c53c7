"""What a piece of code computes, told from its traced jaxpr and the constants in it.

Tracing runs the code, so nothing that it reads can be overlooked.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint

from genem._core.copies import Copy, copy_of, name_of
from genem._core.runtime import apply

_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


@dataclass(frozen=True)
class Fingerprint:
    digest: bytes
    opaque: tuple[Any, ...] = field(default=(), hash=False)  # what tracing cannot look into


_type_name = lru_cache(maxsize=4096)(repr)
_nested: WeakKeyDictionary[Jaxpr, Fingerprint] = WeakKeyDictionary()  # a cache for inner jaxprs


def fingerprint(*items: Any, rules: bool = True) -> Fingerprint:
    """Of jaxprs, copies and plain values. Own `rules` for `grad` and `vmap` count, unless False."""
    digest, opaque = hashlib.sha256(), list[Any]()

    def add(item: Any) -> None:
        if isinstance(item, tuple | list):
            digest.update(b"(%d" % len(item))
            for part in item:
                add(part)
        elif isinstance(item, Fingerprint):
            digest.update(item.digest)
            opaque.extend(item.opaque)
        elif isinstance(item, ClosedJaxpr | Jaxpr):  # in newer JAX they are one class
            jaxpr: Any = getattr(item, "jaxpr", item)
            if rules and jaxpr not in _nested:
                _nested[jaxpr] = fingerprint(_contents(jaxpr))
            add(_nested[jaxpr] if rules else _contents(jaxpr, False))
            add(getattr(item, "consts", ()))
        elif isinstance(item, Copy):
            add((item.pickled, [name_of(part) for part in item.shared]))
        elif isinstance(item, jax.core.Tracer):
            opaque.append(object())
        elif isinstance(item, bytes):
            digest.update(b"b%d" % len(item) + item)
        elif hasattr(item, "__array__") and not isinstance(item, type):
            add((str(item.dtype), item.shape))
            digest.update(_bytes_of(item))
        elif " at 0x" in (text := repr(item)) or (callable(item) and not isinstance(item, type)):
            opaque.append(item)
        else:
            add(text.encode())

    add(items)
    return Fingerprint(digest.digest(), tuple(opaque))


def _bytes_of(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _contents(jaxpr: Jaxpr, rules: bool = True) -> list[Any]:
    places: dict[Any, int] = {}

    def named(atoms: Any) -> list[Any]:
        literals = [atom.val for atom in atoms if isinstance(atom, Literal)]
        numbers = [
            -1 if isinstance(a, Literal) else places.setdefault(a, len(places)) for a in atoms
        ]
        return [repr((numbers, [_type_name(atom.aval) for atom in atoms])).encode(), literals]

    contents = named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        options = dict(equation.params)
        if equation.primitive.name in _OWN_DERIVATIVES:
            rule = rules and fingerprint(_derivative(equation), rules=False)
            options = {"call_jaxpr": options["call_jaxpr"], "rule": rule}
        if equation.primitive.name == "custom_vmap_call" and not rules:
            del options["rule"]
        atoms = named([*equation.invars, *equation.outvars])
        contents += [equation.primitive.name, atoms, sorted(options.items())]
    return [*contents, named(jaxpr.outvars)]


def _derivative(equation: JaxprEqn) -> ClosedJaxpr | None:
    def pulled_back(*operands: Any) -> Any:
        skipped = equation.params["num_consts"]
        moved = [i for i, a in enumerate(operands) if i >= skipped and a.dtype.kind == "f"]

        def of_moved(values: dict[int, Any]) -> list[Any]:
            results = apply(equation, [values.get(i, a) for i, a in enumerate(operands)])
            return [result for result in results if result.dtype.kind == "f"]

        results, pull_back = jax.vjp(of_moved, {i: operands[i] for i in moved})
        return pull_back(results)

    with suppress(Exception):  # a rule that cannot be traced is in no compiled code
        return jax.make_jaxpr(pulled_back)(*shapes_of(atom.aval for atom in equation.invars))
    return None


def shapes_of(arrays: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


def placeholder(shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Within a trace, a value that is distinct from every other."""
    return jax.lax.optimization_barrier(jnp.zeros(shape, dtype))


def leave_in_trace(tree: Any) -> None:
    """Put the arrays into the current trace, so that its fingerprint tells which they were."""
    arrays = [
        a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array | np.ndarray | float | int)
    ]
    jax.lax.optimization_barrier(arrays)


def trace_methods(item: Any, shape: tuple[int, ...] | None = None) -> None:
    """Put into the current trace what a user's own distribution or constraint computes.

    `shape` is that of the parameter under the constraint, if it is known.
    """
    if not isinstance(item, Distribution | Constraint) or not copy_of(item)[0].users_code:
        return
    if isinstance(item, Constraint):
        value = placeholder((2,) * item.event_dim if shape is None else shape)
        uses = [lambda: item(value), lambda: biject_to(item)(biject_to(item).inv(value))]
    else:
        uses = [
            lambda: item.log_prob(placeholder(item.shape(), int)),
            lambda: item.log_prob(placeholder(item.shape())),
            lambda: item.support(placeholder(item.shape())),
            lambda: item.sample(jax.random.key(0)),
            lambda: item.enumerate_support(),
            lambda: item.mean,
            lambda: item.variance,
        ]
    for use in uses:
        with suppress(Exception):  # it need not have them all
            leave_in_trace(use())
