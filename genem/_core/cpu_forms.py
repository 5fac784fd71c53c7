"""Other forms of an equation, which compute the same and which XLA runs faster on a CPU."""

from functools import lru_cache
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, Var

from genem._core.interpreter import call_of
from genem._core.uncompiled.operations import Equation

_LEAST_VECTORISED = 256  # numbers
_MOST_IN_SMALL_LOOP, _LEAST_TURNS = 1024, 32  # numbers in one array of a turn
_INLINE = frozenset(  # XLA writes the code for these itself, and calls no library
    """abs add add_any and argmax broadcast_in_dim concatenate convert_element_type div eq exp
    ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not or pad
    reduce_and reduce_max reduce_or reduce_sum reshape rev select_n sign slice split sqrt squeeze
    stack stop_gradient sub transpose unstack
    """.split()  # noqa: SIM905
)


def faster_form(equation: Equation) -> list[JaxprEqn]:
    name = equation.primitive.name
    if name in ("exp", "logistic") and equation.outvars[0].aval.size >= _LEAST_VECTORISED:
        return _out_of_place(equation)
    if name == "scan" and _is_small_loop(equation):
        return [_as_one_kernel(equation)]
    return [equation]


def _out_of_place(equation: Equation) -> list[JaxprEqn]:
    """With one more axis, so that XLA cannot write the result over an operand.

    Where it does, its older emitters take the overlap for a hazard, and use no vector instructions.
    """
    (operand,), (result,) = equation.invars, equation.outvars
    wide = result.aval.update(shape=(1, *result.aval.shape))
    before, after = Var(wide), Var(wide)
    there, back = _reshapes(result.aval.shape)
    return [
        there.replace(invars=[operand], outvars=[before]),
        equation.replace(invars=[before], outvars=[after]),
        back.replace(invars=[after], outvars=[result]),
    ]


@lru_cache(maxsize=64)
def _reshapes(shape: tuple[int, ...]) -> Any:
    like = jax.ShapeDtypeStruct(shape, bool)
    return jax.make_jaxpr(lambda x: x.reshape(1, *shape).reshape(shape))(like).eqns


def _is_small_loop(scan: JaxprEqn) -> bool:
    body = scan.params["jaxpr"].jaxpr
    atoms = (atom for each in body.eqns for atom in (*each.invars, *each.outvars))
    return (
        scan.params["length"] >= _LEAST_TURNS
        and not scan.effects
        and all(each.primitive.name in _INLINE for each in body.eqns)
        and all(atom.aval.size <= _MOST_IN_SMALL_LOOP for atom in atoms)
    )


def _as_one_kernel(scan: Equation) -> JaxprEqn:
    """Marked as XLA marks the very smallest loops. In others it calls a kernel for each operation,
    which takes longer than arithmetic on so few numbers."""
    ins, outs = ([Var(atom.aval) for atom in atoms] for atoms in (scan.invars, scan.outvars))
    body = scan.params["jaxpr"].jaxpr
    whole = body.replace(
        constvars=[],
        invars=ins,
        outvars=outs,
        eqns=[scan.replace(invars=ins, outvars=outs)],
        debug_info=body.debug_info.with_unknown_names(),
    )
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return call_of(whole).replace(invars=scan.invars, outvars=scan.outvars)
