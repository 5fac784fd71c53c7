"""Shorter traces. JAX spends time on every equation in each `vmap`, derivative and lowering."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from genem._core.algebra import Algebra
from genem._core.fingerprint import fingerprint
from genem._core.interpreter import evaluate, needed
from genem._core.runtime import apply, called_jaxpr

P = ParamSpec("P")
T = TypeVar("T")

_WITH_BODIES = "cond", "scan", "while"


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
    """For the outermost `jit`: its trace has no calls, not even within loops and branches.

    It thus loses its own rules for `grad` and `vmap`. XLA would take ten times as long to inline.
    """

    @wraps(function, updated=())
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return rewritten_call(_simplify_final, partial(function, *args, **kwargs))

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
            return _identity(atom)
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


def _simplify_final(item: Any) -> Any:
    """Of a jaxpr, or of any parameter of an equation."""
    if type(item) is tuple:  # the branches of a `cond`
        return tuple(map(_simplify_final, item))
    return _simplify(item, is_final=True) if isinstance(item, ClosedJaxpr) else item


def _simplify(closed: ClosedJaxpr, is_final: bool = False) -> ClosedJaxpr:
    """Inlining, algebra and common subexpressions."""
    equations, seen = list[JaxprEqn](), dict[Any, list[Any]]()
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def emit(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        options = equation.params
        key = equation.primitive, *options.items(), *map(_identity, operands)
        if equation.effects or key not in seen:
            if is_final and equation.primitive.name in _WITH_BODIES and not equation.effects:
                options = {name: _simplify_final(option) for name, option in options.items()}
            seen[key] = [Var(variable.aval) for variable in equation.outvars]
            equations.append(equation.replace(invars=[*operands], outvars=seen[key], params=options))
        return seen[key]

    def inlined(inner: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(inner, "jaxpr", inner)
        own = [Var(variable.aval) for variable in jaxpr.constvars]
        constants.update(zip(own, getattr(inner, "consts", ()), strict=True))
        names = [*jaxpr.constvars, *jaxpr.invars]
        return add(jaxpr, dict(zip(names, [*own, *operands], strict=True)))

    def add(jaxpr: Any, renamed: dict[Any, Any]) -> list[Any]:
        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a if isinstance(a, Literal) else renamed.get(a, a) for a in atoms]

        for equation in jaxpr.eqns:
            operands, inner = read(equation.invars), _body_to_inline(equation, is_final)
            results = inlined(inner, operands) if inner else algebra.results(equation, operands)
            renamed.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    live, algebra = without_dead_code(closed), Algebra(emit)
    found = live.replace(outvars=add(live, {}), eqns=equations)
    found = found.replace(eqns=needed(found, effects=True), constvars=[*constants])
    return ClosedJaxpr(found, [*constants.values()])


def _body_to_inline(equation: JaxprEqn, is_final: bool) -> Any:
    inner = called_jaxpr(equation)
    # A differentiated checkpoint is there to compute its values twice.
    if inner is None or equation.effects or equation.params.get("differentiated"):
        return None
    return inner if is_final or (equation.primitive.name == "jit" and not inner.consts) else None


def _shaped_as(tree: Any, leaves: Sequence[Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _identity(atom: Any) -> Hashable:
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
