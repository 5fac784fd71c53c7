"""Nonlinear regression: which parameters shape a curve, and a random search for their start.

At the centre of its constraints a curve is often flat over the data, and it may have several
optima. Its parameters are mostly in the units of a column, or in their reciprocal.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from numpyro.distributions import constraints

from genem._core.interpreter import interpret, moved_operands
from genem._core.protocols import Params
from genem._core.runtime import apply, split, traced, without_running
from genem._parameters.coordinates import constraint_of
from genem._program.discovery import Inputs, column_names, example_arguments
from genem._program.outline import Outline, Runner

_MOST_ENTRIES = 24  # a judgement: the more there are, the less a random search can find
_ROUNDS, _CANDIDATES = 8, 128
_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "dot_general"}
_MULTILINEAR = {"add", "sub", "mul", "dot_general", "neg", "reduce_sum", "convert_element_type"}


class _Sources(NamedTuple):
    """What reaches a value within the program."""

    covariates: bool = False  # the data, or an array of the program's own
    unknowns: frozenset[str] = frozenset()  # parameters and continuous latents
    nonlinear: frozenset[str] = frozenset()  # those inside a nonlinear function of a covariate
    outside: frozenset[str] = frozenset()  # the others that are combined with its result
    terms: frozenset[Any] = frozenset()  # a mark for each operation where one met a covariate
    predictors: frozenset[Any] = frozenset()  # the sets of terms that entered such functions


def curve_parameters(
    runner: Runner, inputs: Inputs, by_gradient: Collection[str], is_linear: bool
) -> list[str]:
    """Those in an argument such as `a * exp(-k * x)`, which is more than a link function.

    So is `exp(-a * x) - exp(-b * x)`. For a latent in that argument, they include those of its
    mean, unless the program `is_linear` in its latents.
    """
    outline = replace(runner.outline, missing=False)
    sizes = {name: int(np.prod(outline.shapes[name])) for name in by_gradient}
    sizes |= {latent.name: latent.size for latent in outline.continuous if not is_linear}
    sites = [
        site
        for site in outline.sites("observed")
        if 0 < sum(sizes.get(name, 0) for name in inputs.distribution[site]) <= _MOST_ENTRIES
    ]
    if not sites or outline.covering:
        return []

    def arguments(example: Any) -> list[list[Any]]:
        tape = Runner(runner.function, outline).tape(*example)
        return [list(filter(traced, jax.tree.leaves(tape.sites[s].distribution))) for s in sites]

    def tagged_arguments() -> Any:
        example, labels = example_arguments(outline)
        tags = [_Sources(n in columns, frozenset({n} & unknowns)) for n in jax.tree.leaves(labels)]
        return interpret(arguments, example, tags, _propagate)

    columns, latents = jax.tree.leaves(column_names(outline.row)), outline.continuous
    unknowns, of_curve = {*outline.shapes, *(latent.name for latent in latents)}, set[str]()
    for leaves in without_running(tagged_arguments):
        found = [leaf.tag for leaf in leaves if leaf.tag]
        # A dispersion may meet the mean, as in the rate of a gamma with a log link.
        dispersions = set[str]().union(*(each.unknowns for each in found if not each.covariates))
        of_curve.update(
            *(each.unknowns - dispersions for each in found if each.outside - dispersions)
        )
    of_latents = set[str]().union(*(inputs.of(z.name) for z in latents if z.name in of_curve))
    return [
        name
        for name in sorted(outline.shapes)
        if (name in of_curve and constraint_of(outline, name) is constraints.positive)
        or (name in of_curve | of_latents and constraint_of(outline, name) is constraints.real)
    ]


def _propagate(equation: JaxprEqn, operands: list[Any], tags: list[Any]) -> tuple[list, list]:
    name, moved = equation.primitive.name, moved_operands(equation)
    given = [
        tag or _Sources(name in _ARITHMETIC and jnp.size(operand) > 1)
        for place, (operand, tag) in enumerate(zip(operands, tags, strict=True))
        if place in moved or not moved
    ]
    flags, *names = zip(*given, strict=True)
    unknowns, nonlinear, outside, terms, predictors = (frozenset().union(*sets) for sets in names)
    if any(flags) and not moved:
        if any(each.unknowns and not each.covariates for each in given):
            terms |= {object()}
        inside = given[1].unknowns if name == "div" else name not in _MULTILINEAR and unknowns
        if inside:
            nonlinear, predictors = nonlinear | inside, predictors or frozenset({terms})
    if nonlinear and not moved:
        outside |= unknowns if len(predictors) > 1 else unknowns - nonlinear
    results = apply(equation, operands)
    found = _Sources(any(flags), unknowns, nonlinear, outside, terms, predictors)
    return results, [found] * len(results)


def random_search(
    key: Array, objective: Callable[[Params], Array], outline: Outline, start: Params, data: Any
) -> Params:
    """Each round keeps the best of many points, in which about half the entries are drawn anew."""
    shapes = {name: value.shape for name, value in start.items()}
    first = jnp.concatenate([value.ravel() for value in start.values()])
    positive = [
        np.full(v.size, constraint_of(outline, n) is constraints.positive) for n, v in start.items()
    ]
    keys, shape = jax.random.split(key), (_ROUNDS, _CANDIDATES, len(first))
    drawn = _on_the_scales_of(keys[0], data, shape)
    shares = np.full((_ROUNDS, _CANDIDATES, 1), 0.5)
    shares[0], shares[:, 0] = 1, 0  # all at first, and never those of the best so far
    is_new = (jax.random.uniform(keys[1], shape) < shares) & jnp.isfinite(drawn) & (drawn != 0)

    def best_of(best: Array, draws: tuple[Array, Array]) -> tuple[Array, None]:
        candidates = jnp.where(*draws, best)
        values = jax.vmap(lambda vector: objective(split(vector, shapes)))(candidates)
        return candidates[jnp.where(values < jnp.inf, values, -jnp.inf).argmax()], None

    drawn = jnp.where(np.concatenate(positive), abs(drawn), drawn)
    return split(jax.lax.scan(best_of, first, (is_new, drawn))[0], shapes)


def _on_the_scales_of(key: Array, data: Any, shape: tuple[int, ...]) -> Array:
    """Each is a cell, a difference within a column, about its reciprocal, about 1, or any size."""
    keys, leaves = jax.random.split(key), jax.tree.leaves(data)
    cells = jnp.concatenate([leaf.reshape(len(leaf), -1) * 1.0 for leaf in leaves], 1)
    kind, column, *rows = jax.random.uniform(keys[0], (4, *shape))
    column = (column * cells.shape[1]).astype(int)
    one, other = (cells[(row * len(cells)).astype(int), column] for row in rows)
    noise, power = 2 * jax.random.normal(keys[1], (2, *shape))
    kinds = jnp.stack([one, one - other, noise / (one - other), noise, noise * 10**power])
    return jnp.take_along_axis(kinds, (kind[None] * len(kinds)).astype(int), 0)[0]
