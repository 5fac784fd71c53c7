"""A new jaxpr that computes the same as an old one, made one equation at a time."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from genem._core.algebra import Algebra, Atom
from genem._core.cpu_forms import faster_form
from genem._core.folding import Folding
from genem._core.interpreter import needed
from genem._core.runtime import called_jaxpr, is_on_cpu, scan_layout


class Rewriting:
    """With no nested `jit` and nothing computed twice. Loops and branches stay as they are."""

    def __init__(self) -> None:
        self._equations, self._seen = list[JaxprEqn](), dict[Any, list[Any]]()
        self._algebra = Algebra(self._emit)

    def of(self, jaxpr: Jaxpr, consts: Sequence[Any]) -> ClosedJaxpr:
        return ClosedJaxpr(self._ending(jaxpr, self._add(jaxpr, {})), consts)

    def _ending(self, jaxpr: Jaxpr, results: list[Any]) -> Jaxpr:
        found = jaxpr.replace(outvars=results, eqns=self._equations)
        return found.replace(eqns=needed(found, effects=True))

    def _add(self, jaxpr: Any, renamed: dict[Any, Any]) -> list[Any]:
        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a if isinstance(a, Literal) else renamed.get(a, a) for a in atoms]

        for equation in jaxpr.eqns:
            results = self._results(equation, read(equation.invars))
            renamed.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _results(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        inner: Any = equation.params.get("jaxpr")
        if equation.primitive.name == "jit" and not (inner.consts or equation.effects):
            return self._add(inner.jaxpr, dict(zip(inner.jaxpr.invars, operands, strict=True)))
        return self._algebra.results(equation, operands)

    def _emit(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        key = equation.primitive, *equation.params.items(), *map(identity_of, operands)
        if equation.effects or key not in self._seen:
            self._seen[key] = [Var(variable.aval) for variable in equation.outvars]
            self._equations.append(equation.replace(invars=[*operands], outvars=self._seen[key]))
        return self._seen[key]


class FinalRewriting(Rewriting):
    """For a jaxpr that will not be transformed again: with calls inlined, and constants folded.

    It goes into loops and branches. XLA would do part of this, but takes far longer over it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._folding = Folding(self._algebra, self._inlined)

    def of(self, jaxpr: Jaxpr, consts: Sequence[Any], known: Sequence[Any] = ()) -> ClosedJaxpr:
        """`known` has a value, or None, for each of the first operands."""
        operands = [*jaxpr.invars]
        for index, value in enumerate(known):
            if value is not None:
                operands[index] = self._folding.known(value, operands[index].aval)
        found = self._ending(jaxpr, self._inlined(ClosedJaxpr(jaxpr, consts), operands))
        read = {id(a) for a in chain(found.outvars, *(each.invars for each in found.eqns))}
        constants = {v: value for v, value in self._folding.constants.items() if id(v) in read}
        if is_on_cpu():
            found = found.replace(eqns=[*chain.from_iterable(map(faster_form, found.eqns))])
        return ClosedJaxpr(found.replace(constvars=[*constants]), [*constants.values()])

    def _inlined(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        likes = (variable.aval for variable in jaxpr.constvars)
        own = map(self._folding.constant, getattr(closed, "consts", ()), likes)
        names = [*jaxpr.constvars, *jaxpr.invars]
        return self._add(jaxpr, dict(zip(names, [*own, *operands], strict=True)))

    def _results(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        # A differentiated checkpoint is there to compute its values twice.
        if equation.effects or equation.params.get("differentiated"):
            return self._emit(equation, operands)
        if (inner := called_jaxpr(equation)) is not None:
            return self._inlined(inner, operands)
        if (name := equation.primitive.name) not in ("cond", "scan", "while"):
            return self._folding.results(equation, operands)
        values, options = [*map(self._folding.value_of, operands)], equation.params

        def body(closed: ClosedJaxpr, known: Sequence[Any]) -> ClosedJaxpr:
            return FinalRewriting().of(closed.jaxpr, closed.consts, known)

        new: dict[str, Any]
        if name == "cond":
            new = {"branches": tuple(body(branch, values[1:]) for branch in options["branches"])}
        elif name == "scan":
            whole, carried = scan_layout(equation)
            new = {"jaxpr": body(options["jaxpr"], values[: whole - carried])}
        else:
            first, count = options["cond_nconsts"], options["body_nconsts"]
            new = {
                "cond_jaxpr": body(options["cond_jaxpr"], values[:first]),
                "body_jaxpr": body(options["body_jaxpr"], values[first:][:count]),
            }
        return self._emit(equation.replace(params=options | new), operands)


def identity_of(atom: Atom) -> Hashable:
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
