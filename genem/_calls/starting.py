"""From `init`, `seed`, `restarts` and `fixed` to the starts of a fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from genem._calls.call import Call
from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import entry, namespace, real, stack, to_host, traced, transformed
from genem._data.reading import read_states
from genem._data.rows import Rows
from genem._data.sampling import SAMPLE_SIZE, with_repeats
from genem._data.table import Table
from genem._engine import starts as engine
from genem._engine.search import prepare_search
from genem._parameters.read import read_fixed, read_values, require_inside


class Starts(NamedTuple):
    values: Params  # stacked
    sample: Rows | None = None  # if given, they compete on it, and the winner meets all the data
    draw: Callable[[range], Params] | None = None  # more of them, if their number was left open

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def first(self) -> Params:
        return entry(self.values, 0)


def read_starts(
    call: Call, init: Any, key: Array, restarts: int | None, fixed: Any
) -> tuple[Call, Starts]:
    """The starts, and the call with its fixed values taken in."""
    if init is None or isinstance(init, str):
        return _drawn(call, init, {}, key, restarts, fixed)
    if isinstance(init, Mapping):
        return _from_values(call, init, key, restarts, fixed)
    _refuse_restarts(restarts)
    return _from_partition(call, read_states(init, len(call.table), "init"), key, fixed)


def _drawn(
    call: Call, name: str | None, given: Params, key: Array, restarts: int | None, fixed: Any
) -> tuple[Call, Starts]:
    """By the model's `init`, which completes the `given` values, or by its strategy `name`."""
    model, labels, snapshot = call.problem.model, call.table.labels, call.problem.snapshot
    if name is None and not model.init:
        raise InputError("The model has no init method. Add one, or pass init= to fit.")
    if name is not None and name not in (known := sorted(model.starts or ())):
        raise InputError(f"init={name!r} is not among this model's named starts, {known}.")
    usual = engine.usual_starts(snapshot)
    count = restarts or (2 if _is_large(call) and labels is not None else usual)
    excerpt = _excerpt(call, restarts)
    problem = call.problem._replace(rows=excerpt or call.searched_rows())
    is_final = fixed is None and not given and not problem.rows.partitioned  # most likely
    is_final &= not transformed()
    if is_final and model.shapes:  # the loop takes longest to compile, so it begins first
        ones = {name: np.ones(shape, real()) for name, shape in model.shapes.items()}
        prepare_search(problem, ones, verdict=False)
        if excerpt is not None and call.problem.rows.partitioned:
            prepare_search(call.problem._replace(rows=call.searched_rows()), ones, verdict=False)
    has_all_rows = excerpt is None or excerpt.sparse is not None
    prepare = partial(prepare_search, problem, verdict=has_all_rows) if is_final else None
    sample = call.table.sample().data
    if name is None and not given and model.init_accepts_repeats:
        sample = with_repeats(sample)
    shapes = model.shapes if model.steps_are_derived else None  # a program's start reads `fixed`
    held = read_fixed(model, fixed, shapes) if shapes else {}
    draw = partial(engine.draw, snapshot, sample, key, given, held, name)
    call, starts = _settled(call, draw(range(count), prepare), fixed, given)
    if given and restarts is None and _are_equal(starts.values):
        return call, Starts(stack(starts.first))  # the values given leave nothing to vary
    if labels is not None and name is None and not given and count > 1:
        informed = _fitted_to(call, labels, starts.first)
        join = namespace(informed, starts.values).concatenate
        starts = Starts({n: join([informed[n], v[1:]]) for n, v in starts.values.items()})

    def more(attempts: range) -> Params:
        return to_host(engine.settled(call.problem, draw(attempts)))

    return call, Starts(
        starts.values, excerpt, more if restarts is None and count == usual else None
    )


def _is_large(call: Call) -> bool:
    return (call.fewer or call.table).size > 2 * SAMPLE_SIZE


def _excerpt(call: Call, restarts: int | None) -> Rows | None:
    """A sample for the starts to compete on. If it has the shape of all rows, they share code."""
    # A sample could miss the few labelled rows, and with them which component is which.
    if restarts is not None or not _is_large(call) or call.table.labels is not None:
        return None
    excerpt, rows = call.table.excerpt(), call.searched_rows()
    if rows.sparse is None:
        return excerpt.rows()
    return jax.device_put(excerpt.padded(rows.size)._replace(sparse=()))


def _are_equal(starts: Params) -> bool:
    return not traced(starts) and all((each == each[0]).all() for each in starts.values())


def _from_values(
    call: Call, init: Mapping[str, Any], key: Array, restarts: int | None, fixed: Any
) -> tuple[Call, Starts]:
    shapes, snapshot = call.shapes(), call.problem.snapshot
    given = read_values(init, shapes, "init")
    if call.problem.model.init and (shapes is None or given.keys() != shapes.keys()):
        call, starts = _drawn(call, None, given, key, restarts, fixed)
    else:
        _refuse_restarts(restarts)
        # Without `init` to complete the start, a parameter may be known from `fixed` alone.
        values = stack((read_values(fixed or {}, None, "fixed") if shapes is None else {}) | given)
        call, starts = _settled(call, values, fixed, given)
    chosen = {name: starts.first[name] for name in given if name not in call.problem.fixed}
    return call.nan_unless(require_inside(snapshot, chosen, "init", closed=False)), starts


def _from_partition(call: Call, partition: Any, key: Array, fixed: Any) -> tuple[Call, Starts]:
    if call.problem.model.init:
        values = engine.draw(
            call.problem.snapshot, call.table.sample().data, key, {}, {}, None, range(1)
        )
    else:
        values = stack(_without_init(call, partition))
    call, starts = _settled(call, values, fixed)
    states = call.require_states(partition, starts.first, "init")
    if states is not None and isinstance(call.table, Table) and not traced(call.table.weights):
        used = partition[call.table.weights > 0]
        if len(empty := np.setdiff1d(states, used)) and -1 not in used:
            raise InputError(f"init puts no row in state {empty[0]}. Each state needs some.")
    return call, Starts(_fitted_to(call, partition, starts.first))


def _without_init(call: Call, partition: Any) -> Params:
    problem = _partitioned(call, partition)
    if problem.model.m_step and not traced(partition):
        try:
            return engine.closed_form_of_partition(problem, int(partition.max()) + 1)
        except KeyError:
            pass
    raise InputError(
        "To start from a partition, the model needs an init method, or else an m_step that "
        "returns every parameter without reading the old ones."
    )


def _fitted_to(call: Call, partition: Any, params: Params) -> Params:
    return stack(engine.fit_partition(_partitioned(call, partition), params))


def _partitioned(call: Call, partition: Any) -> Any:
    if call.problem.rows.partitioned or call.problem.rows.others:
        return call.problem._replace(rows=call.table.relabelled(partition).rows(call.mesh, True))
    labels = Table((), call.whole.weights, partition).rows().labels
    return call.problem._replace(rows=call.problem.rows._replace(labels=labels))


def _settled(call: Call, values: Params, fixed: Any, given: Any = None) -> tuple[Call, Starts]:
    values = to_host(values)
    call, values = call.with_parameters(entry(values, 0), fixed, given).settle(values)
    return call, Starts(values)


def _refuse_restarts(restarts: int | None) -> None:
    if restarts not in (None, 1):
        raise InputError(f"init gives one whole start, so restarts={restarts} has nothing to vary.")
