"""Other forms of an equation, which compute the same and which XLA runs faster on a CPU."""

from functools import lru_cache
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Var

from genem._core.uncompiled.operations import Equation

_LEAST_VECTORISED = 256  # numbers


def faster_form(equation: Equation) -> list[JaxprEqn]:
    """An exponential gets one more axis, so that XLA cannot write the result over its operand.

    Where it does, its older emitters take the overlap for a hazard, and use no vector instructions.
    """
    is_exponential = equation.primitive.name in ("exp", "logistic")
    if not is_exponential or equation.outvars[0].aval.size < _LEAST_VECTORISED:
        return [equation]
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
