"""A jaxpr cut at its sums over parts: compiled stretches, and the loops around them in Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from genem._core.fingerprint import fingerprint_of_operations
from genem._core.hosted.primitive import Term, total_p
from genem._core.runtime import apply, called_jaxpr, scan_layout

Program = Callable[[Any, Sequence[Any]], Sequence[Any]]
"""From the parts and some operands to the results."""

Jit = Callable[[Callable[..., Any], bool, int], Callable[..., Any]]
"""From a function, whether it is hot, and how many numbers it takes, to compiled code."""

_shared = WeakValueDictionary[Any, Term]()  # by what they compute


@dataclass(frozen=True, eq=False)
class _Slot:
    aval: Any = None
    constant: Any = None


class _Step(NamedTuple):
    equation: JaxprEqn
    ins: list[_Slot]
    outs: list[_Slot]


def staged(closed: Any, jit: Jit) -> Program:
    inputs, steps = [_Slot(v.aval) for v in closed.jaxpr.invars], list[_Step]()
    outputs = _inline(closed, inputs, steps)
    wanted, needed = set(outputs), []
    for step in reversed(steps):
        if step.equation.effects or wanted.intersection(step.outs):
            wanted.update(step.ins)
            needed.append(step)
    groups: list[list[_Step]] = []
    for hosted, group in groupby(reversed(needed), lambda step: _has_sum(step.equation)):
        members = list(group)
        groups += [[step] for step in members] if hosted else [members]

    stages, later = [], set(outputs)
    for members in reversed(groups):
        made = dict.fromkeys(slot for step in members for slot in step.outs)
        if _has_sum(members[0].equation):
            ins, outs = members[0].ins, members[0].outs
            kept = [i for i, slot in enumerate(outs) if slot in later]
            program = _HOSTED[members[0].equation.primitive.name](members[0].equation, kept, jit)
        else:
            read = dict.fromkeys(slot for step in members for slot in step.ins)
            ins = [slot for slot in read if slot not in made and slot.aval is not None]
            outs = [slot for slot in made if slot in later]
            program = _segment(members, ins, outs, jit)
        stages.append((program, ins, outs))
        later.update(ins)

    def run(parts: Any, operands: Sequence[Any]) -> list[Any]:
        known = dict(zip(inputs, operands, strict=True))
        for program, ins, outs in reversed(stages):
            known.update(zip(outs, program(parts, _read(known, ins)), strict=True))
        return _read(known, outputs)

    return run


def _inline(closed: Any, inputs: list[_Slot], steps: list[_Step]) -> list[_Slot]:
    """Add the equations to `steps`, opening each call that holds a sum."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = (_Slot(constant=value) for value in getattr(closed, "consts", ()))
    slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Any) -> list[_Slot]:
        return [_Slot(constant=v.val) if isinstance(v, Literal) else slots[v] for v in variables]

    for equation in jaxpr.eqns:
        ins, outs = read(equation.invars), [_Slot(v.aval) for v in equation.outvars]
        if _has_sum(equation) and equation.primitive.name not in _HOSTED:
            outs = _inline(called_jaxpr(equation), ins, steps)
        else:
            steps.append(_Step(equation, ins, outs))
        slots.update(zip(equation.outvars, outs, strict=True))
    return read(jaxpr.outvars)


def _has_sum(equation: JaxprEqn) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive is total_p or any(map(_has_sum, inner))


def _read(known: dict[_Slot, Any], slots: list[_Slot]) -> list[Any]:
    return [slot.constant if slot.aval is None else known[slot] for slot in slots]


def _segment(steps: list[_Step], ins: list[_Slot], outs: list[_Slot], jit: Jit) -> Program:
    def between_passes(operands: Sequence[Any]) -> list[Any]:
        known = dict(zip(ins, operands, strict=True))
        for step in steps:
            known.update(zip(step.outs, apply(step.equation, _read(known, step.ins)), strict=True))
        return _read(known, outs)

    compiled = jit(between_passes, False, sum(slot.aval.size for slot in ins))
    # Equal types whatever made the operands, so that the stretch is compiled once.
    return lambda _, operands: compiled(_typed(operands, [slot.aval for slot in ins]))


def _typed(operands: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
    return [
        value if jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) else np.asarray(value, a.dtype)
        for value, a in zip(operands, avals, strict=True)
    ]


def _sum(equation: JaxprEqn, kept: list[int], jit: Jit) -> Program:
    term, avals = equation.params["term"], [v.aval for v in equation.invars]

    def one_part(operands: Sequence[Any], part: Any) -> list[Any]:
        return term.of(operands, part, [], kept)([])

    if term.shared:  # JAX keeps compiled code by function, so equal terms must be one object
        kept, key = [*range(len(equation.outvars))], fingerprint_of_operations(term.jaxpr)
        term = _shared.setdefault((key, jax.tree.structure(term.part)), term)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(term.part))
    compiled = jit(term if term.shared else one_part, True, numbers)

    def run(parts: Any, operands: Sequence[Any]) -> list[Any]:
        sums = dict(zip(kept, parts.sum(compiled, _typed(operands, avals)), strict=True))
        return [sums.get(i) for i in range(len(equation.outvars))]

    return run


def _while(equation: JaxprEqn, _: list[int], jit: Jit) -> Program:
    condition, body = (staged(equation.params[f"{name}_jaxpr"], jit) for name in ("cond", "body"))
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]

    def run(parts: Any, operands: Sequence[Any]) -> Sequence[Any]:
        carry = operands[second:]
        while condition(parts, [*operands[:first], *carry])[0]:
            carry = body(parts, [*operands[first:second], *carry])
        return carry

    return run


def _scan(equation: JaxprEqn, _: list[int], jit: Jit) -> Program:
    inner, length = equation.params["jaxpr"], equation.params["length"]
    body, order = staged(inner, jit), -1 if equation.params["reverse"] else 1
    whole, carried = scan_layout(equation)

    def run(parts: Any, operands: Sequence[Any]) -> list[Any]:
        constants, carry, found = operands[: whole - carried], operands[whole - carried : whole], []
        scanned = jax.device_get(operands[whole:])
        for index in range(length)[::order]:
            results = body(parts, [*constants, *carry, *(array[index] for array in scanned)])
            carry = results[:carried]
            found.append(results[carried:])
        stacks = [np.stack(column) for column in zip(*found[::order], strict=True)]
        return [*carry, *_typed(stacks, inner.out_avals[carried:])]

    return run


def _cond(equation: JaxprEqn, _: list[int], jit: Jit) -> Program:
    branches = list(map(partial(staged, jit=jit), equation.params["branches"]))
    return lambda parts, operands: branches[int(operands[0])](parts, operands[1:])


_HOSTED = {total_p.name: _sum, "while": _while, "scan": _scan, "cond": _cond}
