"""`jit`, with the compiler's effort matched to the work. On small data, compiling is the work."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial, update_wrapper, wraps
from pathlib import Path
from threading import Thread
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from genem._core.hosted.primitive import PartitionedData
from genem._core.hosted.staging import Program, staged
from genem._core.linalg import may_hang
from genem._core.runtime import precision, real, transformed

P = ParamSpec("P")
T = TypeVar("T")

_SMALL = 2**14  # numbers in all the arguments
_SMALL_BESIDE_A_PASS = 2**17  # over data in parts
_MOST_OF_MAPS = 0.7
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)  # half the time; gone in newer JAX
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
_LIGHTLY_OPTIMISED = ("xla_backend_optimization_level", 1)
_IN_ONE_PIECE = ("xla_cpu_parallel_codegen_split_count", 1)
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)  # where the processor has them
# Fewer operations at once, so that a model's own linear algebra does not hang: see linalg.py.
_IN_TURN = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")

_programs: dict[Any, tuple[Program, Any]] = {}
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
        hot: bool,
        skip_optimisation: Callable[..., bool],
    ) -> None:
        @wraps(function)
        def noted(*args: P.args, **kwargs: P.kwargs) -> T:
            _traced.add(True)
            token = _tracing.set(True)
            try:
                with _without_collection():
                    return function(*args, **kwargs)
            finally:
                _tracing.reset(token)

        self._jit = cache(partial(_jit, noted, static=static))
        self._static, self._hot, self._skip_optimisation = static, hot, skip_optimisation
        update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if transformed():  # only the outermost jit can have options, and that is the caller's
            return self._jit()(*args, **kwargs)
        if parts := _parts_among(args):
            return self._on_host(_without_parts(args))(parts)
        return self._for(args)(*args, **kwargs)

    def prepare(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Trace for such arguments now, and compile on another core. A call waits for that."""
        if transformed() or (key := self._key(_without_parts(args))) in _prepared:
            return
        _prepared.add(key)
        dtype, parts = real(), _parts_among(args)
        if parts:  # a dry run on one part compiles only the code that these arguments reach
            work = partial(self._on_host(_without_parts(args)), parts.stand_in())
        else:
            with _without_collection():
                work = self._for(args).lower(*args).compile

        def finish() -> None:
            with precision(dtype), suppress(Exception):  # the call raises it again
                work()

        Thread(target=finish).start()

    def runs_side_by_side(self, *args: P.args, **kwargs: P.kwargs) -> bool:
        """Whether several threads may call it at once, with such arguments."""
        if (key := self._key(args)) not in _side_by_side:
            jaxpr = self._for(args).trace(*args).jaxpr
            _side_by_side[key] = not jaxpr.effects and not may_hang(jaxpr.jaxpr)
        return _side_by_side[key]

    def shapes(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """The result's shapes, without compiling."""
        return self._jit().eval_shape(*_without_parts(args), **kwargs)

    def blank(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """Zeros in the result's shapes."""
        shapes = self.shapes(*args, **kwargs)
        return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)

    def _for(self, args: tuple[Any, ...]) -> Any:
        numbers = sum(map(np.size, jax.tree.leaves(args)))
        skip = self._skip_optimisation(*args) and not (self._hot and _repeated.get())
        return self._jit(*_options(self._hot, numbers, skip))

    def _flattened(self, args: tuple[Any, ...]) -> tuple[list[Any], Any]:
        return jax.tree.flatten([a for i, a in enumerate(args) if i not in self._static])

    def _key(self, args: tuple[Any, ...]) -> Any:
        leaves, structure = self._flattened(args)
        return self, structure, real(), *map(jax.typeof, leaves), *(args[i] for i in self._static)

    def _on_host(self, args: tuple[Any, ...]) -> Callable[[Any], T]:
        """The call, as a function of the parts."""
        key = self._key(args)
        if key not in _programs:
            found, skip_optimisation = self._jit().trace(*args), self._skip_optimisation(*args)

            def jit(piece: Callable[..., Any], hot: bool, numbers: int) -> Any:
                skip = not hot and (skip_optimisation or numbers <= _SMALL_BESIDE_A_PASS)
                return _jit(piece, *_options(hot, numbers, skip, part=hot))

            _programs[key] = staged(found.jaxpr, jit), jax.tree.structure(found.out_info)
        program, results = _programs[key]
        return lambda parts: results.unflatten(program(parts, self._flattened(args)[0]))


def _options(hot: bool, numbers: int, skip_optimisation: bool, part: bool = False) -> list[Any]:
    """Only a pass over one `part` of large data repays all that the compiler can do."""
    small = numbers <= _SMALL
    if skip_optimisation or (small and not hot):
        options = [_OLDER_EMITTERS, _UNOPTIMISED, _IN_ONE_PIECE]
    else:
        options = [_WIDE_VECTORS] if part and not small else [_OLDER_EMITTERS, _LIGHTLY_OPTIMISED]
    return list(filter(_is_usable, [_IN_TURN, *options]))


def _jit(function: Callable[..., Any], *options: Any, static: tuple[int, ...] = ()) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)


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
    hot: bool = False,
    skip_optimisation: Callable[..., bool] = lambda *_: False,
) -> Callable[[Callable[P, T]], Compiled[P, T]]:
    """`static` lists the arguments that are constants. A `hot` function is optimised at any size.

    `skip_optimisation` tells from the arguments that the work would be over before optimised code
    was ready.
    """
    return partial(Compiled, static=static, hot=hot, skip_optimisation=skip_optimisation)


@contextmanager
def repeated(often: bool) -> Iterator[None]:
    """If calls are to come `often`, hot functions are optimised however little each call does."""
    token = _repeated.set(often)
    try:
        yield
    finally:
        _repeated.reset(token)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Python would spend seconds looking."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def is_tracing() -> bool:
    """Whether this is the trace of a compiled function, which later calls will not repeat."""
    return _tracing.get()


def drop_compiled_code() -> None:
    _programs.clear()
    _prepared.clear()
    _side_by_side.clear()
    jax.clear_caches()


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
def _is_usable(option: tuple[str, Any]) -> bool:
    """Whether this XLA knows it, and the user has not chosen otherwise."""
    if option[0] in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
