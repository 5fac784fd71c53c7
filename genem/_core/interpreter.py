"""Run a function one JAX primitive at a time, carrying a tag beside each value."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Primitive, jaxprs_in_params

from genem._core.runtime import apply

T = TypeVar("T")

Rule = Callable[[JaxprEqn, list[Any], list[Any]], tuple[list[Any], list[Any]]]
"""From an equation with its operands and their tags, to its results and their tags."""

_ALL = slice(None)
# Primitives that only move entries about, and which of their operands hold the entries.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "copy", "reshape", "rev", "slice", "split"), _ALL),
    **dict.fromkeys(("concatenate", "pad", "squeeze", "stack", "tile", "transpose"), _ALL),
    "unstack": _ALL,
    "dynamic_slice": slice(1),
    "gather": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}

_counted: WeakKeyDictionary[Any, Counter[Primitive]] = WeakKeyDictionary()  # by jaxpr


@dataclass(frozen=True)
class Tagged:
    """A leaf of the result. Its tag is None if no tagged argument reaches it."""

    value: Any
    tag: Any


def interpret(function: Callable[[Any], Any], argument: Any, tags: list[Any], rule: Rule) -> Any:
    """`function(argument)` with `Tagged` leaves, from a tag for each leaf of the argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    values, tags = run_tagged(closed, jax.tree.leaves(argument), tags, rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(Tagged, values, tags))


def evaluate(
    closed: Any, arguments: Sequence[Any], perform: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """The results of a jaxpr, with `perform` in the place of `apply`."""
    names = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    known = dict(zip(names, [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in needed(closed.jaxpr, effects=True):
        known.update(zip(equation.outvars, perform(equation, read(equation.invars)), strict=True))
    return read(closed.jaxpr.outvars)


def equations_in(*jaxprs: Any) -> Iterator[JaxprEqn]:
    """Those within calls, loops and branches too."""
    for equation in (equation for jaxpr in jaxprs for equation in jaxpr.eqns):
        yield equation
        yield from equations_in(*jaxprs_in_params(equation.params))


def contains(equation: JaxprEqn, primitive: Primitive) -> bool:
    return primitive in primitives_in([equation])


def primitives_in(equations: Sequence[JaxprEqn]) -> Counter[Primitive]:
    """How often each occurs, within calls, loops and branches too."""
    counts = Counter(equation.primitive for equation in equations)
    for equation in equations:
        for inner in jaxprs_in_params(equation.params):
            if inner not in _counted:
                _counted[inner] = primitives_in(inner.eqns)
            counts.update(_counted[inner])
    return counts


def compares_with_itself(equation: JaxprEqn, comparison: str) -> bool:
    return equation.primitive.name == comparison and equation.invars[0] is equation.invars[1]


def moved_operands(equation: JaxprEqn) -> range:
    """The positions of the operands whose entries are only moved. Empty for arithmetic."""
    return range(len(equation.invars))[_MOVES.get(equation.primitive.name, slice(0))]


def move(equation: JaxprEqn, operands: Sequence[Any], entries: Sequence[Array]) -> list[Array]:
    """Move other `entries` as the equation moves its own."""
    replaced = dict(enumerate(operands)) | dict(zip(moved_operands(equation), entries, strict=True))
    return apply(equation, list(replaced.values()))


def dependencies(function: Callable[[Any], Any], argument: Any, names: Any) -> Any:
    """For each leaf of the result, the set of `names` that it can depend on.

    `names` is shaped as `argument`, with a string for each leaf.
    """

    tags = [frozenset([name]) for name in jax.tree.leaves(names)]
    found = interpret(function, argument, tags, merge_names)
    return jax.tree.map(lambda leaf: leaf.tag or frozenset(), found)


def indices(function: Callable[[Any], Any], argument: Any, names: Any) -> set[str]:
    """Those of `names` that decide an index into an array, on the way to the result."""
    found: set[str] = set()

    def rule(equation: JaxprEqn, operands: list[Any], tags: list[Any]) -> tuple[list, list]:
        if equation.primitive.name in ("gather", "dynamic_slice"):
            found.update(*filter(None, tags[1:]))
        return merge_names(equation, operands, tags)

    interpret(function, argument, [frozenset([name]) for name in jax.tree.leaves(names)], rule)
    return found


def merge_names(equation: JaxprEqn, operands: list[Any], tags: list[Any]) -> tuple[list, list]:
    results = apply(equation, operands)
    return results, [frozenset().union(*filter(None, tags))] * len(results)


def run_tagged(closed: Any, arguments: list[Any], tags: list[Any], rule: Rule) -> tuple[list, list]:
    jaxpr = closed.jaxpr
    known = {var: (const, None) for var, const in zip(jaxpr.constvars, closed.consts, strict=True)}
    known |= zip(jaxpr.invars, zip(map(jnp.asarray, arguments), tags, strict=True), strict=True)

    def read(variables: Sequence[Any]) -> tuple[list, list]:
        pairs = [(v.val, None) if isinstance(v, Literal) else known[v] for v in variables]
        return [value for value, _ in pairs], [tag for _, tag in pairs]

    for equation in needed(jaxpr):
        operands, tags = read(equation.invars)
        if all(tag is None for tag in tags):
            results, tags = apply(equation, operands), [None] * len(equation.outvars)
        elif equation.primitive.name == "jit":
            results, tags = run_tagged(equation.params["jaxpr"], operands, tags, rule)
        else:
            results, tags = rule(equation, operands, tags)
        known |= zip(equation.outvars, zip(results, tags, strict=True), strict=True)
    return read(jaxpr.outvars)


def needed(jaxpr: Any, effects: bool = False) -> list[JaxprEqn]:
    """The equations that lead to its results, and perhaps those with `effects`."""
    wanted, found = {id(variable) for variable in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if (effects and equation.effects) or any(id(v) in wanted for v in equation.outvars):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]
