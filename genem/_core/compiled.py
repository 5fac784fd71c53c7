"""`jit`, with the compiler's effort matched to the work. For little work, that is none."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from copy import copy
from functools import cache, partial, update_wrapper, wraps
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import numpy as np

from genem._core.constants import on_copied_constants
from genem._core.hosted.primitive import PartitionedData
from genem._core.hosted.staging import Program, staged
from genem._core.linalg import may_hang
from genem._core.overhead import reuse_freed_memory, with_less_overhead
from genem._core.runtime import is_on_cpu, real, transformed
from genem._core.simplification import for_compiling, without_dead_code
from genem._core.threads import cores, in_background
from genem._core.uncompiled.cost import is_little_work
from genem._core.uncompiled.program import Usage, drop_compiled_operations, uncompiled

P = ParamSpec("P")
T = TypeVar("T")

NOT_REPEATED = 0.25  # as `calls`: NumPy may then take nearly as long as compiling

_BRIEF_TURNS = 32  # the usual updates of a run over data in parts
_MOST_OF_MAPS = 0.7
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)  # half the time; gone in newer JAX
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
_LIGHTLY_OPTIMISED = ("xla_backend_optimization_level", 1)
_IN_ONE_PIECE = ("xla_cpu_parallel_codegen_split_count", 1)
_A_PIECE_PER_CORE = ("xla_cpu_parallel_codegen_split_count", cores())
# Optimised code adds in vector lanes: about as accurate as a tree of sums, and compiled sooner. The
# second pass would undo a form of cpu_forms.py. The third shares out work too small to repay that.
_LEFT_OUT = "tree_reduction_rewriter", "reshape-mover", "cpu-parallel-task-assigner"
_FEWER_PASSES = ("xla_disable_hlo_passes", ",".join(_LEFT_OUT))
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)  # where the processor has them
# Fewer operations at once, so that a model's own linear algebra does not hang: see linalg.py.
_IN_TURN = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")

_programs: dict[Any, tuple[Program, Any]] = {}
_uncompiled: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # by jaxpr, and then by calls
_prepared: set[Any] = set()
_side_by_side: dict[Any, bool] = {}
_repeated = ContextVar("repeated", default=False)
_tracing = ContextVar("tracing", default=False)
_traced: set[bool] = set()  # not empty if anything was, since `evict_jit_cache` last looked


class Compiled(Generic[P, T]):
    def __init__(
        self,
        function: Callable[P, T],
        static: tuple[int, ...],
        calls: float,
        is_brief: Callable[..., bool],
    ) -> None:
        @wraps(function)
        def noted(*args: P.args, **kwargs: P.kwargs) -> T:
            _traced.add(True)
            reuse_freed_memory()
            token = _tracing.set(True)
            try:
                call = partial(function, *args, **kwargs)
                return with_less_overhead(partial(on_copied_constants, call))
            finally:
                _tracing.reset(token)

        self._inner = _jit(noted, static=static)  # whose traces serve every use
        self._outermost = cache(partial(_jit, for_compiling(self._inner), static=static))
        self._static, self._calls, self._is_brief = static, calls, is_brief
        self._variants = {calls: self}
        self._traces = WeakValueDictionary[Any, Any]()  # which JAX keeps, but is slow to find
        update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if transformed():  # only the outermost jit can have options, and that is the caller's
            return self._inner(*args, **kwargs)
        if parts := _parts_among(args):
            return self._on_host(_without_parts(args))(parts)
        return (self._in_numpy(args) or self._for(args))(*args, **kwargs)

    def given(self, *first: Any) -> Callable[..., T]:
        """For many eager calls, whose other arguments always have the same types.

        In NumPy, what the `first` arguments alone decide is computed once.
        """
        found = list[Callable[..., T]]()

        def call(*others: Any) -> T:
            if not found:  # two threads may both find so
                is_plain = not (transformed() or _parts_among(first))
                hoisted = is_plain and self._in_numpy((*first, *others), len(first))
                found.append(hoisted or self)
            return found[0](*first, *others)

        return call

    def for_calls(self, calls: float) -> "Compiled[P, T]":
        """The same function and the same traces, where another number of calls is usual."""
        if calls not in self._variants:
            variant = copy(self)
            variant._calls = calls
            self._variants[calls] = variant
        return self._variants[calls]

    def prepare(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Trace for such arguments now, and compile on another core. A call waits for that."""
        if transformed() or (key := self._key(_without_parts(args))) in _prepared:
            return
        _prepared.add(key)
        if parts := _parts_among(args):  # a dry run compiles the branches that are reached
            compile_now = partial(self._on_host(bare := _without_parts(args)), parts.stand_in())
            if self._inner.trace(*bare).jaxpr.effects:  # a model's callback would report that run
                return
        elif self._little_work(args):
            return
        else:
            compile_now = with_less_overhead(partial(self._for(args).lower, *args)).compile
        in_background(compile_now)

    def runs_side_by_side(self, *args: P.args, **kwargs: P.kwargs) -> bool:
        """Whether several threads may call it at once, with such arguments, and gain by that."""
        if self._little_work(args):
            return False
        if (key := self._key(args)) not in _side_by_side:
            jaxpr = self._for(args).trace(*args).jaxpr
            _side_by_side[key] = not jaxpr.effects and not may_hang(jaxpr.jaxpr)
        return _side_by_side[key]

    def shapes(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """The result's shapes, without compiling."""
        return self._inner.eval_shape(*_without_parts(args), **kwargs)

    def blank(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """Zeros in the result's shapes."""
        shapes = self.shapes(*args, **kwargs)
        return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)

    def _for(self, args: tuple[Any, ...]) -> Any:
        return self._outermost(*_options(optimised=_repeated.get() or not self._is_brief(*args)))

    def _little_work(self, args: tuple[Any, ...]) -> Any:
        """The trace, if all its calls take NumPy less time than compiling."""
        if self._calls == np.inf or not is_on_cpu():
            return None
        if (closed := self._traces.get(key := self._key(args))) is None:
            closed = self._traces[key] = self._inner.trace(*args).jaxpr
        if self._calls not in (known := _uncompiled.setdefault(closed, {})):
            known[self._calls] = with_less_overhead(
                lambda: is_little_work(without_dead_code(closed).eqns, self._calls)
            )
        return closed if known[self._calls] else None

    def _in_numpy(self, args: tuple[Any, ...], first: int = 0) -> Any:
        """The function without compiled code, for calls that begin with these `first` arguments."""
        if (closed := self._little_work(args)) is None:
            return None
        known, invariant = _uncompiled.setdefault(closed, {}), self._flattened(args[:first])[0]
        if (key := (self._calls, first)) not in known:
            parts = closed.consts, Usage(self._calls, _jit_alone), len(invariant)
            program = with_less_overhead(lambda: uncompiled(without_dead_code(closed), *parts))
            known[key] = program, jax.tree.structure(self._inner.trace(*args).out_info)
        run, results = known[key][0](*invariant), known[key][1]
        return lambda *args: results.unflatten(run(self._flattened(args)[0][len(invariant) :]))

    def _flattened(self, args: tuple[Any, ...]) -> tuple[list[Any], Any]:
        return jax.tree.flatten([a for i, a in enumerate(args) if i not in self._static])

    def _key(self, args: tuple[Any, ...]) -> Any:
        leaves, structure = self._flattened(args)
        constants = (a for i, a in enumerate(args) if i in self._static)
        return self, structure, real(), *map(_type_of, leaves), *constants

    def _on_host(self, args: tuple[Any, ...]) -> Callable[[Any], T]:
        """The call, as a function of the parts."""
        brief = self._calls < np.inf or self._is_brief(*args)
        if (key := (self._key(args), brief)) not in _programs:
            found = self._inner.trace(*args)

            def jit(piece: Callable[..., Any], is_pass: bool, is_large: bool) -> Any:
                if is_pass:
                    return _jit(piece, *_options(thorough=is_large))
                return _jit(piece, *_options(optimised=brief or is_large))

            calls = min(self._calls, _BRIEF_TURNS) if brief and is_on_cpu() else np.inf
            program = with_less_overhead(
                partial(staged, found.jaxpr, Usage(calls, _jit_alone), jit)
            )
            _programs[key] = program, jax.tree.structure(found.out_info)
        program, results = _programs[key]
        return lambda parts: results.unflatten(program(parts, self._flattened(args)[0]))


def _type_of(leaf: Any) -> Any:
    """`jax.typeof` is slow for NumPy's values."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    return (like := jax.typeof(leaf)).shape, like.dtype, like.weak_type


def _options(optimised: bool = True, thorough: bool = False) -> list[Any]:
    """Only a pass over one part of large data repays a `thorough` compiler."""
    options: list[Any] = [_OLDER_EMITTERS, _UNOPTIMISED, _IN_ONE_PIECE]
    if optimised:
        options = [_OLDER_EMITTERS, _LIGHTLY_OPTIMISED, _A_PIECE_PER_CORE]
        options += {_FEWER_PASSES} if _LIGHTLY_OPTIMISED in _usable() else ()
    options = [_WIDE_VECTORS] if thorough else options
    return [option for option in (_IN_TURN, *options) if option in _usable()]


def _jit(function: Callable[..., Any], *options: Any, static: tuple[int, ...] = ()) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)


def _jit_alone(function: Callable[..., Any]) -> Any:
    """For one operation that NumPy lacks."""
    return _jit(for_compiling(function), *_options(), *{_IN_ONE_PIECE} & _usable())


def _is_partitioned(item: Any) -> bool:
    return isinstance(item, PartitionedData)


def _parts_among(args: tuple[Any, ...]) -> Any:
    leaves = jax.tree.leaves(args, is_leaf=_is_partitioned)
    return next((leaf.parts for leaf in leaves if _is_partitioned(leaf)), None)


def _without_parts(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """So that no cache keeps the data alive."""
    return jax.tree.map(
        lambda a: PartitionedData(a.total) if _is_partitioned(a) else a,
        args,
        is_leaf=_is_partitioned,
    )


def compiled(
    *,
    static: tuple[int, ...] = (),
    calls: float = 1,
    is_brief: Callable[..., bool] = lambda *_: False,
) -> Callable[[Callable[P, T]], Compiled[P, T]]:
    """`static` lists the arguments that are constants, and `calls` is how many are usual.

    With infinitely many it is always compiled. `is_brief` then tells from the arguments that the
    work would be over before optimised code was ready.
    """
    return partial(Compiled, static=static, calls=calls, is_brief=is_brief)


@contextmanager
def repeated(often: bool) -> Iterator[None]:
    """If calls are to come `often`, their code is optimised however brief each is."""
    token = _repeated.set(often)
    try:
        yield
    finally:
        _repeated.reset(token)


def is_tracing() -> bool:
    """Whether this is the trace of a compiled function, which later calls will not repeat."""
    return _tracing.get()


def drop_compiled_code() -> None:
    _programs.clear()
    _uncompiled.clear()
    _prepared.clear()
    _side_by_side.clear()
    drop_compiled_operations()
    jax.clear_caches()
    gc.collect()


def evict_jit_cache() -> None:
    """Drop JAX's compiled code before there is so much that the process would crash.

    Each model takes about a thousand memory maps, and Linux allows a process some 65,000.
    """
    if _traced and not transformed():
        _traced.clear()
        with suppress(OSError):
            maps = Path("/proc/self/maps").read_bytes().count(b"\n")
            if maps > _MOST_OF_MAPS * int(Path("/proc/sys/vm/max_map_count").read_text()):
                drop_compiled_code()


@cache
def _usable() -> set[tuple[str, Any]]:
    """The options that this XLA knows, and for which the user has not chosen otherwise."""

    def are_known(*options: Any) -> bool:
        with suppress(jax.errors.JaxRuntimeError):
            return bool(_jit(lambda: None, *options).lower().compile())
        return False

    chosen = os.environ.get("XLA_FLAGS", "")
    ours: list[Any] = [_OLDER_EMITTERS, _UNOPTIMISED, _LIGHTLY_OPTIMISED, _IN_ONE_PIECE]
    ours += _A_PIECE_PER_CORE, _FEWER_PASSES, _WIDE_VECTORS, _IN_TURN
    left = {option for option in ours if option[0] not in chosen and is_on_cpu()}
    return left if are_known(*sorted(left)) else set(filter(are_known, left))
