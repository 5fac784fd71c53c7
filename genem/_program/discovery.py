"""A program's first run: what it declares, and its mistakes in its own terms."""

import math
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from numpyro import distributions as dist

from genem._core.compiled import compiled
from genem._core.errors import InputError, listed
from genem._core.integers import is_integer_product
from genem._core.interpreter import dependencies, equations_in, interpret, merge_names
from genem._core.protocols import innermost, unwrapped
from genem._core.runtime import traced, without_running
from genem._inference.finite import MOST_JOINT_STATES, levels_of
from genem._program.language import Tape, any_value
from genem._program.outline import WHICH, Latent, Outline, Runner

_LIBRARIES = tuple(
    os.path.dirname(str(path)) + os.sep
    for path in (jax.__file__, np.__file__, numpyro.__file__, os.path.dirname(__file__))
)


def discover(function: Callable[[Any], Any], row: Any, missing: bool) -> Outline:
    latents: list[Latent] = []

    def choose(name: str, distribution: dist.Distribution) -> Array:
        latents.append(_latent(name, distribution))
        return any_value(name, distribution)

    def run() -> Outline:
        tape = Tape(None, choose).record(function, row)
        for name, declared in tape.declared.items():
            if traced(declared.constraint):
                raise InputError(f"The bounds of {name!r} must be Python or NumPy numbers.")
        return Outline(
            row,
            missing,
            {name: declared.shape for name, declared in tape.declared.items()},
            {name: declared.constraint for name, declared in tape.declared.items()},
            tuple(latents),
            {name: site.role for name, site in tape.sites.items()},
            tape.markov,
            tape.members,
            frozenset(tape.inside & tape.sites.keys()),
        )

    with _explained(row, latents):
        outline = without_running(run)
    for what, found in ("param", outline.shapes), ("observe", outline.sites("observed")):
        if not found:
            raise InputError(f"The program never calls genem.{what}, so there is nothing to fit.")
    if outline.markov and outline.members and outline.markov not in outline.inside:
        raise InputError(f"The chain {outline.markov!r} must be declared within genem.members.")
    beside = [z.name for z in latents if z.name in outline.inside or not outline.members]
    if outline.state_space and (others := [name for name in beside if name != outline.markov]):
        raise InputError(
            f"The continuous chain {outline.markov!r} must be the program's only latent, and there "
            f"is {others[0]!r} too. If that is normal, make it an entry of the state."
        )
    counts = [latent.count for latent in outline.discrete]
    only_discrete = not (outline.continuous or outline.markov or outline.members)
    if (max(counts, default=0) if only_discrete else math.prod(counts)) > MOST_JOINT_STATES:
        names = listed(repr(latent.name) for latent in outline.discrete)
        advice = (
            "Declare the entries of a vector one by one, or with genem.members."
            if only_discrete
            else "It is lifted only without chains, members and continuous latents."
        )
        raise InputError(
            f"The discrete latents {names} have about 10^{sum(map(math.log10, counts)):.1f} joint "
            f"states in one row. The limit is {MOST_JOINT_STATES}. {advice}"
        )
    return outline


def calls_markov(function: Callable[[Any], Any], row: Any) -> bool:
    """Whether a run gets as far as a `markov` that makes the rows steps."""
    tape = _dry_run(function, row)[0]
    return tape.markov is not None and tape.members is None


def names_read(function: Callable[[Any], Any], row: dict[str, Any]) -> list[str]:
    """The columns that a run asks for. None are, if it takes the row for a vector."""
    read = set()

    class Noting(Mapping[str, Any]):
        def __getitem__(self, key: str) -> Any:
            read.update([key] if isinstance(key, str) else [])
            return jnp.asarray(row[key])

        def __iter__(self) -> Iterator[str]:
            return iter(row)

        def __len__(self) -> int:
            return len(row)

    _, finished = _dry_run(lambda _: function(Noting()), None)
    names = [name for name in row if name in read] + sorted(read - row.keys())
    return names if finished or not read or read - row.keys() else list(row)


def _dry_run(function: Callable[[Any], Any], row: Any) -> tuple[Tape, bool]:
    """A run on a row that may be of the wrong shape, and whether it reached the end."""
    tape = Tape(None, any_value)
    with suppress(Exception):
        return without_running(lambda: tape.record(function, row)), True
    return tape, False


def _latent(name: str, distribution: dist.Distribution) -> Latent:
    shape, family = distribution.shape(), type(distribution).__name__
    if distribution.is_discrete:
        if (levels := levels_of(distribution)) is None:
            raise InputError(
                f"The latent {name!r} is a {family} whose values cannot be listed: that needs "
                "bounds that are Python integers. Write it as a Categorical over a fixed range."
            )
        return Latent(name, shape, levels, shape)
    free_shape = dist.biject_to(distribution.support).inverse_shape(shape)
    gaussian = type(unwrapped(distribution)) in (dist.Normal, dist.MultivariateNormal)
    bounded = innermost(distribution.support) is not dist.constraints.real
    return Latent(name, shape, None, free_shape, gaussian, bounded)


@contextmanager
def _explained(row: Any, latents: list[Latent]) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, LookupError) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if not f.filename.startswith((*_LIBRARIES, "<string>"))]
        own = [f for f in own if not f.filename.endswith("contextlib.py")]
        if isinstance(error, InputError) or not own:
            raise
        code = f" (`{own[-1].line}`)" if own[-1].line else ""
        cause = _cause(error, row, listed(repr(latent.name) for latent in latents))
        raise InputError(f"In the program, line {own[-1].lineno}{code}: {cause}") from error


def _cause(error: Exception, row: Any, latents: str) -> str:
    unknown = (
        f"a latent ({latents}), a parameter or the row" if latents else "a parameter or the row"
    )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            f"Python's `if`, `and`, `or` and `while` cannot test {unknown}, as the program runs "
            "for all their values at once. Use jnp.where(condition, a, b)."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            f"Python and NumPy cannot compute with {unknown}, nor be indexed by one. Use "
            "jax.numpy, as in jnp.exp(x) or jnp.asarray(table)[z], and jnp.where for a selection."
        )
    if isinstance(error, KeyError) and isinstance(row, dict):
        return f"the data have no column {error}. Their columns are {list(row)}."
    shapes = jax.tree.map(np.shape, row)
    hint = " Cast a code with .astype(int)." if "must have integer" in str(error) else ""
    return f"{str(error).splitlines()[0].rstrip('.')}. One row has shape {shapes}.{hint}"


class Inputs(NamedTuple):
    """For each site, the names of the parameters, latents and columns that can reach a part."""

    distribution: dict[str, frozenset[str]]
    value: dict[str, frozenset[str]]
    support: dict[str, frozenset[str]]  # of continuous latents

    def of(self, site: str) -> frozenset[str]:
        return self.distribution[site] | self.value[site]


def column_names(row: Any) -> Any:
    return {key: f"data[{key!r}]" for key in row} if isinstance(row, dict) else "data"


def example_arguments(outline: Outline) -> tuple[Any, Any]:
    """Some parameters, row and latents; and their names."""
    params, latents = outline.any_params(), outline.any_latents()
    names = {n: n for n in params}, column_names(outline.row), {n: n for n in latents}
    return (params, outline.row, latents), names


def inputs_of(runner: Runner) -> Inputs:
    outline = replace(runner.outline, missing=False)

    def parts(arguments: Any) -> Inputs:
        sites = Runner(runner.function, outline).tape(*arguments).sites
        return Inputs(
            {n: s._replace(value=jnp.ones_like(s.value)).log_density() for n, s in sites.items()},  # type: ignore[misc]
            {n: s.value for n, s in sites.items()},  # type: ignore[misc]
            {
                c.name: dist.biject_to(sites[c.name].distribution.support)(jnp.ones(c.free_shape))
                for c in outline.continuous
            },
        )

    inputs = without_running(lambda: dependencies(parts, *example_arguments(outline)))
    _require_sense(outline, inputs)
    return inputs


def _require_sense(outline: Outline, inputs: Inputs) -> None:
    used = frozenset().union(
        *inputs.distribution.values(), *(inputs.value[name] for name in outline.sites("observed"))
    )
    if unused := [name for name in outline.shapes if name not in used]:
        raise InputError(
            f"The parameter {unused[0]!r} is unused: no distribution depends on it, so the data "
            "say nothing about it. Use it or remove it."
        )
    for name in outline.sites("prior"):
        if others := inputs.distribution[name] - outline.shapes.keys():
            raise InputError(
                f"The prior of {name!r} depends on {min(others)}, which differs from row to row."
            )
    latents = {latent.name for latent in outline.latents}
    of_member = {WHICH} | (outline.inside & latents)
    for name in outline.roles.keys() - outline.inside:
        if of_member & (inputs.distribution[name] | inputs.value[name]):
            raise InputError(f"{name!r} is outside genem.members, but uses a value of one member.")
    latents &= outline.inside if outline.members else latents
    if outline.markov and (others := inputs.distribution[outline.markov] & latents):
        raise InputError(
            f"The chain {outline.markov!r} cannot depend on the latent {min(others)!r}."
        )
    for name, reaching in inputs.support.items():
        if movers := reaching & outline.shapes.keys():
            raise InputError(
                f"The bounds of the latent {name!r} depend on the parameter {min(movers)!r}, which "
                "EM cannot move. Draw it within fixed bounds, and then scale it."
            )


def require_indices_inside(runner: Runner) -> None:
    """For indices that the discrete latents decide. Codes in the data are the engine's to check."""
    outline, complaints = replace(runner.outline, missing=False), list[str]()
    discrete = {latent.name for latent in outline.discrete}

    def overruns(state: Array) -> list[Array]:
        flags = []

        def watch(equation: JaxprEqn, operands: list, tags: list) -> tuple[list, list]:
            indexing = frozenset().union(*filter(None, tags[1:]))
            for index, most in _indices(equation, operands) if indexing <= discrete else ():
                array = listed(map(repr, sorted((tags[0] or set()) - discrete))) or "an array"
                by = f" by the latent {listed(map(repr, sorted(indexing)))}" if indexing else ""
                complaints.append(
                    f"The program indexes {array}{by} out of range: that axis has only {most + 1} "
                    "entries, counted from 0. Do the shapes of the parameters agree?"
                )
                flags.append(((index < 0) | (index > most)).any())
            return merge_names(equation, operands, tags)

        (params, row, _), names = example_arguments(outline)
        interpret(
            lambda a: Runner(runner.function, outline).log_density(*a, "latent", "observed"),
            (params, row, outline.any_latents(state)),
            [frozenset([name]) for name in jax.tree.leaves(names)],
            watch,
        )
        return flags

    closed = jax.make_jaxpr(jax.vmap(overruns))(np.array(outline.states))
    if complaints and not traced(closed.consts):
        with jax.core.eval_context():
            flags = compiled()(jaxpr_as_fun(closed))(np.array(outline.states))
        for complaint, flag in zip(complaints, flags, strict=True):
            if np.any(np.asarray(flag)):
                raise InputError(complaint)


def may_overrun(runner: Runner) -> bool:
    """Whether the data, or a continuous latent, can reach an index or a product of integers."""
    outline, found = replace(runner.outline, missing=False), [False]
    safe = outline.shapes.keys() | {latent.name for latent in outline.discrete} | {WHICH}

    def looks_up(equation: JaxprEqn) -> bool:
        checked = equation.params.get("mode") == jax.lax.GatherScatterMode.CLIP
        return equation.primitive.name.startswith(("gather", "scatter", "dynamic_")) and not checked

    def watch(equation: JaxprEqn, operands: list, tags: list) -> tuple[list, list]:
        reached = [bool(tag and tag - safe) for tag in tags]
        inner = [*equations_in(*jaxprs_in_params(equation.params))] if any(reached) else []
        found.append(any(reached[1:]) and looks_up(equation))
        found.append(any(map(looks_up, inner)))
        found.append(any(reached) and any(map(is_integer_product, [equation, *inner])))
        return merge_names(equation, operands, tags)

    def log_joint(arguments: Any) -> Array:
        return Runner(runner.function, outline).log_joint(*arguments)

    def walk() -> None:
        arguments, names = example_arguments(outline)
        interpret(log_joint, arguments, [frozenset([n]) for n in jax.tree.leaves(names)], watch)

    without_running(walk)
    return any(found)


def _indices(equation: JaxprEqn, operands: list) -> Iterator[tuple[Array, int]]:
    """Each index of a look-up, and the largest that its axis allows."""
    name, options = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts = dict(enumerate(operands[1:]))
    elif name == "gather" and options["mode"] != jax.lax.GatherScatterMode.CLIP:
        axes = options["dimension_numbers"].start_index_map
        starts = {axis: operands[1][..., i] for i, axis in enumerate(axes)}
    else:
        return
    for axis, start in starts.items():
        yield jnp.asarray(start), jnp.shape(operands[0])[axis] - options["slice_sizes"][axis]
