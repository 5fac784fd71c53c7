"""The way into every public call: precision, a snapshot of the model, and checked input."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from genem._calls.bad_rows import (
    require_no_complaints,
    require_possible_rows,
    require_support,
    require_valid_codes,
)
from genem._core.bound_model import resolve
from genem._core.compiled import compiled, evict_jit_cache
from genem._core.conversions import one_call
from genem._core.errors import InputError, naming
from genem._core.protocols import Params, has, is_chain, require_model, takes
from genem._core.runtime import (
    entry,
    namespace,
    precision,
    real,
    stack,
    to_host,
    traced,
    transformed,
)
from genem._core.snapshot import Snapshot, snapshot
from genem._data.batches import Batches, is_mapped, sliced
from genem._data.buckets import Buckets
from genem._data.frames import Framed, framed
from genem._data.merging import merged
from genem._data.numbers import refuse_cells
from genem._data.processes import failing_together, gathered, is_shared
from genem._data.reading import read_table
from genem._data.rows import Rows
from genem._data.sparse import SparseStream, is_sparse
from genem._data.stream import Stream
from genem._data.table import Table
from genem._engine import rowwise
from genem._engine.problem import Problem
from genem._engine.starts import parameter_shapes, settled
from genem._parameters.charts import OwnConstraint
from genem._parameters.coordinates import constraint_of
from genem._parameters.read import (
    Shapes,
    read_fixed,
    read_values,
    require_inside,
    require_usable_constraints,
)


class Call(NamedTuple):
    problem: Problem
    table: Table | Stream | Buckets
    mesh: Any = None
    fewer: Table | None = None  # rows with the same likelihood as the table's

    @property
    def whole(self) -> Table:
        if isinstance(self.table, Stream):
            raise InputError("This needs all the data in memory, in one process.")
        return self.table.whole() if isinstance(self.table, Buckets) else self.table

    def with_fewer_rows(self) -> "Call":
        """Look for those that a fit may search on."""
        table, equivalent = self.table, self.problem.model.equivalent_rows
        if transformed() or self.mesh or not isinstance(table, Table) or table.lengths is not None:
            return self
        found = equivalent and table.labels is None and equivalent(table.data, table.weights)
        return self._replace(fewer=Table(found[0], found[1], None) if found else merged(table))

    def searched_rows(self) -> Rows:
        return self.fewer.rows(spread=True) if self.fewer else self.problem.rows

    def with_model(self, model: Snapshot) -> "Call":
        return self._replace(problem=self.problem._replace(snapshot=model))

    def cheaper_models(self) -> list[Snapshot]:
        """Those that are tried before the model itself."""
        named, found = self.problem.model.tried_first or [], []
        for cheaper in named if isinstance(named, list) else [named]:
            with snapshot(cheaper) as frozen:
                found.append(frozen)
        return found

    def shapes(self) -> Shapes | None:
        model = self.problem.model
        if model.shapes is not None or model.init is None:
            return model.shapes
        return parameter_shapes(self.problem.snapshot, self.table.digest.data, self.table.size)

    def with_parameters(self, params: Params, fixed: Any, given: Params | None = None) -> "Call":
        """Check what depends on the parameters' names and shapes, and take in `fixed`."""
        model, shapes = self.problem.model, {name: v.shape for name, v in params.items()}
        if not params:
            raise InputError("The model has no parameters.")
        require_usable_constraints(model, shapes)
        try:
            if not (model.steps_are_derived and model.shapes):  # a program was checked when bound
                used: Any = rowwise.states if model.block_kernel else rowwise.scores
                used.shapes(self.problem, params)
        except KeyError as error:
            raise InputError(
                f"The model reads {error}, which is not among the parameters {sorted(params)} or "
                "the data's columns."
            ) from error
        call = self.nan_unless(require_valid_codes(self.problem, self.table, params))
        if self.table.labels is not None:
            self.require_states(self.table.labels, params, "labels")
        fixed = read_fixed(model, fixed, shapes)
        for name, values in (model.structure(given or {}) if model.structure else {}).items():
            own = fixed.get(name, values)
            fixed[name] = namespace(own, values).where(own != own, values, own).astype(real())
        return call._replace(problem=call.problem._replace(fixed=fixed))

    def settle(self, stacked: Params) -> tuple["Call", Params]:
        """Put the fixed values into stacked parameters, and check that they can hold there."""
        stacked = to_host(settled(self.problem, stacked))
        held = {name: stacked[name][0] for name in self.problem.fixed}
        # A start that is NaN by itself is no fault of `fixed`.
        held = {name: v for name, v in held.items() if traced(v) or not np.isnan(v).any()}
        sound = require_inside(self.problem.snapshot, held, "fixed", closed=True)
        model = self.problem.model
        if own := {
            n: v for n, v in held.items() if isinstance(constraint_of(model, n), OwnConstraint)
        }:
            sound &= require_inside(self.problem.snapshot, own, "fixed", closed=False)
        return self.nan_unless(sound), stacked

    def require_states(self, values: Any, params: Params, name: str) -> Any:
        """Refuse labels that the latent cannot take. Returns those that it can, if known."""
        states: Any = rowwise.states(self.problem, params)
        if states is None or traced((values, states)):
            return None
        states = np.asarray(states)
        complaint = f"is not a state of the latent ({states.min()} to {states.max()}), nor -1"
        refuse_cells(~np.isin(values, [-1, *states]), values, name, complaint)
        return states

    def nan_unless(self, sound: Any) -> "Call":
        """Traced input cannot raise. If it is not `sound`, every result becomes NaN."""
        if not traced(sound):
            return self
        rows = self.problem.rows
        rows = rows._replace(weights=jnp.where(sound, rows.weights, jnp.nan))
        return self._replace(problem=self.problem._replace(rows=rows))

    def require_possible_rows(self, params: Params, log_likelihood: Any, where: str) -> None:
        """Look for the row at fault, if some of the `log_likelihood` is not finite."""
        if not transformed() and not np.isfinite(np.asarray(log_likelihood)).all():
            require_support(self.problem, self.table, params, where)
            self.require_defined_rows(params, log_likelihood)
            require_possible_rows(self.problem, self.table, params, where)

    def require_defined_rows(self, params: Params, log_likelihood: Any) -> None:
        """Ask the model for the cause, if some of the `log_likelihood` is NaN."""
        if not transformed() and np.isnan(np.asarray(log_likelihood)).any():
            require_no_complaints(self.problem, self.table, params)


@contextmanager
def prepare_call(
    model: Any,
    data: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    optimizer: Any = None,
    dtype: DTypeLike | None = None,
    params: Any = None,
    mesh: Any = None,
    spread: bool = True,
    one_width: bool = False,
) -> Iterator[Call]:
    """Unless the rows may be `spread` over parts, the call's `problem` holds them all.

    Nor are groups then sorted into several widths, or if they must have `one_width`.
    """
    params = params if isinstance(params, Mapping) else {}  # what is known of them
    evict_jit_cache()
    with failing_together(mesh), precision(dtype), one_call(), ExitStack() as scope:
        require_model(model)
        if optimizer is not None and not (has(optimizer, "init") and has(optimizer, "update")):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.1).")
        frozen, levels = scope.enter_context(snapshot(model)), None
        if isinstance(data := framed(frozen.restore(), data), Framed):
            scope.enter_context(naming(data.schema.numbered))
            if data.schema.layout == "matrix" and not has(model, "columns"):
                scope.enter_context(_hinting_at_columns())
            if len(set(gathered(lambda: data.schema, mesh))) > 1:
                raise InputError("The processes differ in their columns, or the levels of text.")
            data, levels = data.schema.encode(data.data), data.schema.level_counts
        spread = spread and not transformed()
        sorts = spread and mesh is None and not one_width and has(model, "takes_any_width")
        table: Any = Buckets.of(data, weights, labels) if sorts else None
        if table is None or not frozen.restore().takes_any_width(table.digest.data):
            table = _read(frozen.restore(), data, weights, labels, mesh, spread)
        with table.numbering():
            if has(model, "bind"):
                bind, digest = frozen.restore().bind, table.digest
                known = {"weights": digest.weights, "params": params, "levels": levels}
                extra = takes(bind, whole=digest is table, **known)
                frozen = scope.enter_context(snapshot(bind(digest.data, **extra)))
            bound = resolve(frozen.restore())
            if is_chain(bound) and isinstance(table, Table):
                table = table.as_steps(weights is not None)
                # One sequence is one part, and its smoother would run again for every sum.
                spread &= not (bound.dynamics and len(table.lengths) == 1)
            finite = table.digest.require_finite(bound.accepts_missing)
        optimizer = scope.enter_context(snapshot(optimizer))
        problem = Problem(frozen, table.rows(mesh, spread), {}, optimizer)
        yield Call(problem, table, mesh).nan_unless(finite)


def _read(model: Any, data: Any, weights: Any, labels: Any, mesh: Any, spread: bool) -> Any:
    batched, sparse = isinstance(data, Batches), is_sparse(data)
    if not spread and (batched or sparse or mesh is not None):
        kind = "Batches" if batched else "large sparse matrix" if sparse else "mesh"
        raise InputError(
            f"This call needs its data in memory, as an array, and takes no {kind}. Nor does any "
            "call inside jit, vmap or grad."
        )
    if sparse:
        return SparseStream(model, data, weights, labels, mesh)
    if not spread or not (batched or is_mapped(data) or is_shared(mesh)):
        return read_table(model, data, weights, labels)
    first = next(iter(data if batched else sliced(data)()), None)
    sequential = first is not None and _is_sequential(model, first)
    if batched:
        return Stream(model, data, weights, labels, mesh, False, sequential)
    whole = sequential and getattr(data, "ndim", 0) < 3  # one sequence cannot be cut
    batches = (lambda: [data]) if whole else sliced(data)
    return Stream(model, batches, weights, labels, mesh, whole or not is_mapped(data), sequential)


def _is_sequential(model: Any, batch: Any) -> bool:
    try:
        steps = read_table(model, batch).data
    except InputError:  # it is raised again when all the processes can hear it
        return False
    return is_chain(model) or (has(model, "reads_sequences") and model.reads_sequences(steps))


@contextmanager
def _hinting_at_columns() -> Iterator[None]:
    try:
        yield
    except (TypeError, IndexError) as error:
        error.add_note(
            "The model got the data frame as a matrix. To read a row by name, list the names in "
            "its attribute `columns`."
        )
        raise


@contextmanager
def prepare_call_at(
    model: Any, params: Any, data: Any, *, fixed: Any = None, **options: Any
) -> Iterator[tuple[Call, Params]]:
    """For a call that is given all the parameters."""
    with failing_together(options.get("mesh")):
        require_model(model)
        if isinstance(data := framed(model, data), Framed) and not data.declared:
            raise InputError(
                "data has a text column, and parameters alone do not say which code each text had. "
                "Use the Result's methods, or declare the levels: a pandas Categorical or Polars "
                "Enum."
            )
    with prepare_call(model, data, params=params, **options) as call:
        shapes = call.shapes()
        params = read_values(params, shapes, "params")
        if missing := sorted(set(shapes or ()) - set(params)):
            raise InputError(f"params lacks {', '.join(map(repr, missing))}.")
        call = call.with_parameters(params, fixed)
        sound = require_inside(call.problem.snapshot, params, "params", closed=True)
        if call.problem.fixed:
            call, stacked = call.settle(stack(params))
            params = entry(stacked, 0)
        yield call.nan_unless(sound), params


@compiled()
def _key_from(seed: Any) -> Array:
    return jax.random.key(seed)


def read_key(seed: Any) -> Array:
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return seed
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed)
    if not shape and (isinstance(seed, int) or (dtype is not None and dtype.kind in "iu")):
        return _key_from(seed if dtype is not None else np.int64(seed % 2**63))
    raise InputError(f"seed must be one integer or one JAX key, not {seed!r}.")
