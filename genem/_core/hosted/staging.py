"""A jaxpr cut at its sums over parts. NumPy runs the loops around them, and what else is brief."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import groupby
from types import SimpleNamespace
from typing import Any
from weakref import WeakValueDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from genem._core.fingerprint import shapes_of
from genem._core.hosted.primitive import total_p
from genem._core.interpreter import contains, evaluate
from genem._core.runtime import apply
from genem._core.simplification import for_compiling, operations_of, without_dead_code
from genem._core.threads import in_background
from genem._core.uncompiled.cost import callback_p, count_of, is_little_work
from genem._core.uncompiled.program import Usage, uncompiled

Program = Callable[[Any, Sequence[Any]], Sequence[Any]]
"""From the parts and some operands to the results."""

Jit = Callable[[Callable[..., Any], bool, bool], Any]
"""From a function, whether it is a pass, and whether it is much work, to compiled code."""

_SMALL = 2**17  # numbers in one part of the data, or in the code between passes over parts
_SMALL_PER_EQUATION = 1500  # of a pass, as a longer one takes longer to optimise

_terms = WeakValueDictionary[Any, Any]()  # by what they compute
_parts = ContextVar[Any]("parts")


def staged(closed: Any, usage: Usage, jit: Jit) -> Program:
    jaxpr = _cut(closed, usage, jit).jaxpr
    for compile_now in _certain_passes(jaxpr):
        in_background(compile_now)
    program = uncompiled(jaxpr, closed.consts, usage)

    def run(parts: Any, operands: Sequence[Any]) -> list[Any]:
        token = _parts.set(parts)
        try:
            return program()(operands)
        finally:
            _parts.reset(token)

    return run


def _cut(item: Any, usage: Usage, jit: Jit) -> Any:
    """A jaxpr, or any parameter of an equation, with callbacks in place of what is compiled."""
    if type(item) is tuple:  # the branches of a `cond`
        return tuple(_cut(branch, usage, jit) for branch in item)
    if not isinstance(item, ClosedJaxpr | Jaxpr):
        return item
    jaxpr = without_dead_code(item)
    stretches, read_later = [], _variables(jaxpr.outvars)
    for has_sums, backwards in groupby(reversed(jaxpr.eqns), partial(contains, primitive=total_p)):
        stretch = equations = list(backwards)[::-1]
        if has_sums:
            stretch = [_with_callbacks(equation, usage, jit) for equation in equations]
        elif not is_little_work(equations, usage.calls):
            stretch = [_as_one(equations, read_later, jit)]
        stretches.append(stretch)
        read_later |= _variables([atom for equation in equations for atom in equation.invars])
    jaxpr = jaxpr.replace(eqns=[equation for stretch in stretches[::-1] for equation in stretch])
    return ClosedJaxpr(jaxpr, item.consts) if hasattr(item, "consts") else jaxpr


def _certain_passes(jaxpr: Any) -> Iterator[Callable[[], Any]]:
    """A way to compile each pass that is sure to be made, so that none waits for another."""
    for equation in jaxpr.eqns:
        if equation.primitive is callback_p and (compile_now := equation.params.get("compile")):
            yield compile_now
        elif equation.primitive.name not in ("cond", "while"):
            for inner in jaxprs_in_params(equation.params):
                yield from _certain_passes(inner)


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """An ordered set."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


def _with_callbacks(equation: JaxprEqn, usage: Usage, jit: Jit) -> JaxprEqn:
    if equation.primitive is not total_p:
        return equation.replace(params={n: _cut(v, usage, jit) for n, v in equation.params.items()})
    term = equation.params["term"]
    # JAX keeps compiled code by function, so equal terms must be one object.
    key = operations_of(term.jaxpr), jax.tree.structure(term.part)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(term.part))
    least = max(_SMALL, _SMALL_PER_EQUATION * count_of(term.jaxpr.eqns))
    compiled = jit(_terms.setdefault(key, for_compiling(term)), True, numbers > least)
    shapes = list(shapes_of(atom.aval for atom in equation.invars))
    options = {
        "function": lambda operands: _parts.get().sum(compiled, operands),
        "compile": lambda: compiled.lower(shapes, term.part).compile(),
    }
    return equation.replace(primitive=callback_p, params=options)


def _as_one(equations: list[JaxprEqn], read_later: dict[Any, None], jit: Jit) -> JaxprEqn:
    made = _variables([atom for equation in equations for atom in equation.outvars])
    read = _variables([atom for equation in equations for atom in equation.invars])
    ins, outs = [v for v in read if v not in made], [v for v in made if v in read_later]
    jaxpr = SimpleNamespace(constvars=(), invars=ins, outvars=outs, eqns=equations)

    def between_passes(operands: Sequence[Any]) -> list[Any]:
        return evaluate(SimpleNamespace(jaxpr=jaxpr, consts=()), operands, apply)

    is_large = sum(variable.aval.size for variable in ins) > _SMALL
    options = {"function": jit(for_compiling(between_passes), False, is_large)}
    effects = frozenset().union(*(equation.effects for equation in equations))
    return equations[0].replace(
        invars=ins, outvars=outs, primitive=callback_p, params=options, effects=effects
    )
