"""Equations that need not be computed, as their result is known or at hand.

Masks for missing cells and guards in densities leave many in the trace of a row. XLA would remove
some, but only after JAX has differentiated, vectorised and lowered them all.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var, new_jaxpr_eqn, no_effects
from jax.extend.core.primitives import broadcast_in_dim_p

from genem._core.runtime import real
from genem._core.uncompiled.operations import ENTRYWISE, Equation
from genem._core.uncompiled.program import is_understood

Atom = Any  # a variable or a literal
Emit = Callable[[Equation, Sequence[Atom]], list[Atom]]
"""Adds such an equation with these operands, and gives its results."""

_MOST_FLAGS = 10  # in one truth table
_LOGICAL: dict[str, Callable[..., Any]] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select_n": lambda which, if_false, if_true: np.where(which, if_true, if_false),
    "convert_element_type": np.asarray,
}
_FOLDED = {"add", "convert_element_type", "div", "log", "mul", "neg", "sqrt", "sub"}
_FOLDED |= {"eq", "ge", "gt", "is_finite", "le", "lt", "ne"}
_NEUTRAL = {"add": (0, 0), "mul": (1, 1), "sub": (None, 0), "div": (None, 1)}  # left and right
# These do nothing if the result has the type and shape of the operand.
_KEEP_THE_ORDER = {"broadcast_in_dim", "convert_element_type", "split", "squeeze"}
_KEEP_THE_ORDER |= {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_NAMES = {*_LOGICAL, *_FOLDED, *_KEEP_THE_ORDER, "exp", "reshape"}


class _TruthTable(NamedTuple):
    """An entrywise function of the flags on which it depends, with an axis for each."""

    flags: tuple[int, ...]
    table: np.ndarray

    @classmethod
    def of(cls, function: Callable[..., Any], *operands: "_TruthTable") -> "_TruthTable | None":
        if len(flags := sorted({flag for one in operands for flag in one.flags})) > _MOST_FLAGS:
            return None
        tables = (one.table.reshape([1 + (f in one.flags) for f in flags]) for one in operands)
        table = np.asarray(function(*tables))
        matters = [(table.take(0, axis) != table.take(1, axis)).any() for axis in range(table.ndim)]
        kept = table[(*(slice(None) if one else 0 for one in matters), ...)]
        return cls(tuple(np.compress(matters, flags)), kept)


class Algebra:
    """What is known of the variables of a jaxpr, which is read one equation at a time."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._makers: dict[Atom, tuple[Equation, Sequence[Atom]]] = {}
        self._constants: dict[Atom, Any] = {}  # the value of all its entries
        self._tables: dict[Atom, _TruthTable] = {}
        self._by_table: dict[Hashable, Atom] = {}

    def results(self, equation: Equation, operands: Sequence[Atom]) -> list[Atom]:
        """Those of the equation on these operands. It is emitted only if need be."""
        if not _has_rules(equation):
            return self._emit(equation, operands)
        like, table = equation.outvars[0].aval, self._table(equation, operands)
        value = table.table[()] if table and not table.flags else self._folded(equation, operands)
        if value is None:
            twin = self._by_table.get(_key(table, like)) if table else None
            candidates = [twin, self._unchanged(equation, operands)]
        else:
            candidates = [self.filled(like, value)]
        for atom in candidates:
            if atom is not None and atom.aval == like:
                return [atom]
        (result,) = self._emit(equation, operands)
        self._makers[result] = equation, operands
        if table:
            self._note(result, table)
        return [result]

    def filled(self, like: Any, value: Any) -> Atom:
        """Such an array with this value throughout, if its type allows."""
        bits = np.asarray(value, like.dtype).tobytes()
        literal = _literal(bits, like.dtype, like.weak_type, real())
        if not like.shape or literal.aval.dtype != like.dtype:
            return literal
        options = {"shape": like.shape, "broadcast_dimensions": (), "sharding": None}
        broadcast = new_jaxpr_eqn([literal], [Var(like)], broadcast_in_dim_p, options, no_effects)
        (result,) = self._emit(broadcast, [literal])
        self._constants[result] = value
        return result

    def _constant(self, atom: Atom) -> Any:
        like = atom.aval
        if isinstance(atom, Literal):
            return None if like.shape else np.asarray(atom.val, like.dtype)[()]
        return self._constants.get(atom)

    def _folded(self, equation: Equation, operands: Sequence[Atom]) -> Any:
        name, values = equation.primitive.name, [*map(self._constant, operands)]
        if any(value is None for value in values):
            return None
        if name == "broadcast_in_dim":
            return values[0]
        if name not in _FOLDED:
            return None
        with np.errstate(all="ignore"):
            return ENTRYWISE[name](equation)(*values)  # type: ignore[misc]

    def _unchanged(self, equation: Equation, operands: Sequence[Atom]) -> Atom | None:
        """What the result is, provided that it has the same type and shape."""
        name, values = equation.primitive.name, [*map(self._constant, operands)]
        if name in _KEEP_THE_ORDER or (name == "reshape" and not equation.params["dimensions"]):
            axes = equation.params.get("broadcast_dimensions", ())
            return operands[0] if sorted(axes) == list(axes) else None
        if name == "select_n" and values[0] is not None and operands[0].aval.dtype == bool:
            return operands[1 + int(values[0])]
        if name == "log":
            return self._logarithm(equation, operands[0])
        for side, neutral in enumerate(_NEUTRAL.get(name, ())):
            if neutral is not None and values[side] == neutral:
                return operands[1 - side]
        return None

    def _logarithm(self, log: Equation, atom: Atom) -> Atom | None:
        """Of an exponential, as from a log link, even behind a guard."""
        if self._made_by(atom) == "exp":
            return self._makers[atom][1][0]
        if self._made_by(atom) != "select_n":
            return None
        select, (which, *cases) = self._makers[atom]
        if [*map(self._made_by, cases)] != ["exp", None] or self._constant(cases[1]) is None:
            return None
        return self.results(select, [which, *(self.results(log, [c])[0] for c in cases)])[0]

    def _made_by(self, atom: Atom) -> str | None:
        is_known = not isinstance(atom, Literal) and atom in self._makers
        return self._makers[atom][0].primitive.name if is_known else None

    def _table(self, equation: Equation, operands: Sequence[Atom]) -> _TruthTable | None:
        function = _LOGICAL.get(equation.primitive.name)
        if not function or any(a.aval.dtype != bool for a in (*operands, *equation.outvars)):
            return None
        return _TruthTable.of(function, *map(self._table_of, operands))

    def _table_of(self, flag: Atom) -> _TruthTable:
        if (value := self._constant(flag)) is not None:
            return _TruthTable((), np.asarray(value))
        if flag not in self._tables:
            self._note(flag, _TruthTable((len(self._tables),), np.array([False, True])))
        return self._tables[flag]

    def _note(self, flag: Atom, table: _TruthTable) -> None:
        self._tables.setdefault(flag, table)
        self._by_table.setdefault(_key(table, flag.aval), flag)


def _has_rules(equation: Equation) -> bool:
    """Whether it is one of those named here, on plain arrays of flags or real numbers."""
    if (name := equation.primitive.name) not in _NAMES or len(equation.outvars) != 1:
        return False
    return (
        is_understood(equation)
        and (name != "select_n" or len(equation.invars) == 3)
        and has_plain_arrays([*equation.invars, *equation.outvars])
    )


def has_plain_arrays(atoms: Sequence[Atom]) -> bool:
    """Whether all are flags or real numbers, on no mesh."""
    return all(
        isinstance(dtype := getattr(atom.aval, "dtype", None), np.dtype)
        and dtype.kind in "bif"
        and atom.aval.sharding.mesh.empty
        for atom in atoms
    )


@lru_cache(maxsize=256)
def _literal(bits: bytes, dtype: np.dtype, is_weak: bool, precision: np.dtype) -> Atom:
    """Made by JAX, which keeps its values in classes of its own."""
    number = np.frombuffer(bits, dtype)[0]
    return jax.make_jaxpr(lambda: number.item() if is_weak else number)().jaxpr.outvars[0]


def _key(table: _TruthTable, like: Any) -> Hashable:
    return table.flags, table.table.tobytes(), like
