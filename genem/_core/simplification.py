"""Shorter traces. JAX spends time on every equation in each `vmap`, derivative and lowering."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from genem._core.fingerprint import fingerprint
from genem._core.interpreter import evaluate
from genem._core.rewriting import FinalRewriting, Rewriting, identity_of
from genem._core.runtime import apply, called_jaxpr

P = ParamSpec("P")
T = TypeVar("T")


def simplified(function: Callable[[Any], T], example: Any) -> Callable[[Any], T]:
    """`function`, traced once, with no dead code, no nested `jit`, and nothing computed twice."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    closed = _simplify(closed)
    return lambda argument: _shaped_as(shapes, evaluate(closed, jax.tree.leaves(argument), apply))


def simplified_call(function: Callable[[], T]) -> T:
    """`function()` as one equation, whose body is simplified likewise."""
    return rewritten_call(_simplify, function)


def rewritten_call(rewrite: Callable[[ClosedJaxpr], ClosedJaxpr], function: Callable[[], T]) -> T:
    """`function()` as one equation, whose body is what `rewrite` makes of its trace."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    closed = rewrite(closed)
    return _shaped_as(shapes, as_one_call(closed.jaxpr, closed.consts))


def traced_once(function: Callable[P, T], static: tuple[int, ...] = ()) -> Callable[P, T]:
    """`jit` for use within traces. JAX also keeps each `vmap` and derivative of the result."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return simplified_call(partial(function, *args, **kwargs))

    return jax.jit(call, static_argnums=static, inline=True)


def for_compiling(function: Callable[P, T]) -> Callable[P, T]:
    """`function` for the outermost `jit`, without its own rules for `grad` and `vmap`."""

    @wraps(function, updated=())
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return rewritten_call(_simplify_finally, partial(function, *args, **kwargs))

    return call


def as_one_call(jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Any]:
    """The results of a jaxpr, its constants first. To evaluate it would be to trace it again.

    It takes the place of the body in a call of `jit` that has the same numbers of arrays.
    """
    blank = jax.jit(lambda *_: [jnp.zeros(())] * len(jaxpr.outvars))
    call = jax.make_jaxpr(blank)(*[0] * len(operands)).eqns[0]
    body = ClosedJaxpr(jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), [])
    return apply(call.replace(params=call.params | {"jaxpr": body}), operands)


def without_dead_code(closed: Any) -> Any:
    """The open jaxpr, with all its operands. Scans lose the results that nothing reads."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def operations_of(jaxpr: Jaxpr) -> Hashable:
    """A key for a jaxpr that will only be run, with its constants as operands."""
    places: dict[Any, int] = {}

    def named(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return identity_of(atom)
        return atom.aval, places.setdefault(atom, len(places))

    key: list[Hashable] = [*map(named, (*jaxpr.constvars, *jaxpr.invars))]
    for equation in jaxpr.eqns:
        inner = called_jaxpr(equation)  # whose rules for `grad` and `vmap` are not needed
        options = tuple(equation.params.items()) if inner is None else inner
        atoms = map(named, (*equation.invars, *equation.outvars))
        key.append((equation.primitive, _option(options), *atoms))
    return *key, *map(named, jaxpr.outvars)


def _option(item: Any) -> Hashable:
    if isinstance(item, tuple):
        return tuple(map(_option, item))
    if isinstance(item, ClosedJaxpr | Jaxpr):
        jaxpr: Any = getattr(item, "jaxpr", item)
        return operations_of(jaxpr), fingerprint(getattr(item, "consts", ()))
    return item


def _simplify(closed: ClosedJaxpr) -> ClosedJaxpr:
    return Rewriting().of(without_dead_code(closed), closed.consts)


def _simplify_finally(closed: ClosedJaxpr) -> ClosedJaxpr:
    return FinalRewriting().of(without_dead_code(closed), closed.consts)


def _shaped_as(tree: Any, leaves: Sequence[Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
