"""The sum of a function over the parts of the data, as a JAX primitive.

A sum commutes with derivatives, transposes and `vmap`, so each of their rules is another sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

T = TypeVar("T")

total_p = Primitive("sum_over_parts")
total_p.multiple_results = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartitionedData:
    """Among the arguments of a compiled function, it stands for data that the host holds."""

    total: Any  # of their weights
    parts: Any = field(default=None, metadata={"static": True})  # has `sum`; None while tracing


@dataclass(frozen=True, eq=False)
class Term:
    """A function of some operands, which were its closure, and of one part."""

    jaxpr: Any
    part: Any  # its shapes

    def __call__(self, operands: Sequence[Any], part: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, operands, *jax.tree.leaves(part))

    def of(self, operands: Sequence[Any], part: Any, ins: list[int], outs: list[int]) -> Any:
        """Some of the results, as a function of some of the operands."""

        def function(*values: Any) -> list[Any]:
            changed = dict(enumerate(operands)) | dict(zip(ins, values, strict=True))
            results = self(list(changed.values()), part)
            return [results[i] for i in outs]

        return function


def total(function: Callable[[Any], T], part: Any) -> T:
    """The sum of `function` over parts that are shaped as this one."""
    part = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), part)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(part)
    results = total_p.bind(*closed.consts, term=Term(closed.jaxpr, part))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _derivative(primals: Any, tangents: Any, *, term: Term) -> tuple[list[Any], list[Any]]:
    results = total_p.bind(*primals, term=term)
    ins = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    outs = [i for i, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.floating)]
    point = [primals[i] for i in ins], [tangents[i] for i in ins]
    changes = total(lambda part: jax.jvp(term.of(primals, part, ins, outs), *point)[1], term.part)
    found = dict(zip(outs, changes, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [found.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *operands: Any, term: Term) -> list[Any]:
    ins = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    outs = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]

    def pulled_back(part: Any) -> Any:
        origin = (ad.zeros_like_aval(operands[i].aval) for i in ins)
        return jax.vjp(term.of(operands, part, ins, outs), *origin)[1](
            [cotangents[i] for i in outs]
        )

    found = dict(zip(ins, total(pulled_back, term.part), strict=True))
    return [found.get(i) for i in range(len(operands))]


def _batching_rule(_: Any, operands: Any, axes: Any, *, term: Term) -> tuple[list[Any], list[Any]]:
    if all(axis is None for axis in axes):
        return (results := total_p.bind(*operands, term=term)), [None] * len(results)
    results = total(lambda part: jax.vmap(term, (list(axes), None))([*operands], part), term.part)
    return results, [0] * len(results)


total_p.def_abstract_eval(lambda *_, term: [result.aval for result in term.jaxpr.outvars])
ad.primitive_jvps[total_p] = _derivative
ad.primitive_transposes[total_p] = _transpose
batching.fancy_primitive_batchers[total_p] = _batching_rule
