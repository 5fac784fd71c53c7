"""Two repairs to the arithmetic of a recorded program, which its author could hardly foresee."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive
from numpyro.distributions import GammaPoisson

from genem._core.integers import multiplies_integers, without_overflow
from genem._core.interpreter import evaluate, moved_operands
from genem._core.runtime import apply


def guarded_arithmetic(closed: Any, skipped: int, statement: Primitive) -> ClosedJaxpr:
    """Products of the data's integers do not overflow, and a negative binomial may have mean 0.

    The row's cells are the inputs after the first `skipped`.
    """
    divisions = _divisions_for_rates(closed, statement)
    if not divisions and not multiplies_integers(closed.jaxpr):
        return closed

    def perform(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if divisions.isdisjoint(equation.outvars):
            return apply(equation, operands)
        top, bottom = operands  # an infinite rate must pass back a derivative of 0, and not NaN
        return [jnp.where(bottom == 0, jnp.inf, top / jnp.where(bottom == 0, 1, bottom))]

    def run(*inputs: Any) -> Any:
        own, row = inputs[:skipped], inputs[skipped:]
        return without_overflow(lambda row: evaluate(closed, [*own, *row], perform), row, statement)

    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals))


def _divisions_for_rates(closed: ClosedJaxpr, statement: Primitive) -> set[Any]:
    """NumPyro keeps a negative binomial as a gamma rate, and divides by the mean to get it."""
    arguments, divisions = set[Any](), set[Any]()
    for equation in reversed(closed.eqns):
        if equation.primitive is statement:
            classes = (c for c in equation.params["arguments"].shared if isinstance(c, type))
            leads_on = any(issubclass(family, GammaPoisson) for family in classes)
        elif leads_on := bool(arguments & {*equation.outvars}):
            divisions.update(equation.outvars if equation.primitive.name == "div" else ())
            leads_on = bool(moved_operands(equation)) or equation.primitive.name == "sub"
        if leads_on:
            arguments.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return divisions
