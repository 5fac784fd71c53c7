"""`jit`, with the compiler's effort matched to the work. On small data, compiling is the work."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, update_wrapper, wraps
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from genem._hosted.primitive import Elsewhere
from genem._hosted.staging import Program, staged
from genem._runtime import real, transformed

P = ParamSpec("P")
T = TypeVar("T")

_SMALL = 2**14  # numbers in all the arguments
_MOST_OF_MAPS = 0.7
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)  # half the time; gone in newer JAX
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
# Fewer operations at once, so that a model's own linear algebra does not hang: see _linalg.py.
_IN_TURN = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")

_programs: dict[Any, tuple[Program, Any]] = {}
_traced: set[bool] = set()  # not empty if anything was, since `make_room` last looked


class Compiled(Generic[P, T]):
    def __init__(self, function: Callable[P, T], static: tuple[int, ...], hot: bool) -> None:
        @wraps(function)
        def noted(*args: P.args, **kwargs: P.kwargs) -> T:
            _traced.add(True)
            return function(*args, **kwargs)

        self._jit = cache(
            lambda *options: jax.jit(
                noted, static_argnums=static, compiler_options=dict(options) or None
            )
        )
        self._hot, self._static = hot, static
        update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if transformed():  # only the outermost jit can have options, and that is the caller's
            return self._jit()(*args, **kwargs)
        leaves = jax.tree.leaves(args, is_leaf=_is_elsewhere)
        if elsewhere := [leaf for leaf in leaves if _is_elsewhere(leaf)]:
            return self._on_host(elsewhere[0].parts, _without_parts(args))
        return self._jit(*_options(self._hot, sum(map(np.size, leaves))))(*args, **kwargs)

    def shapes(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """The result's shapes, without compiling."""
        return self._jit().eval_shape(*_without_parts(args), **kwargs)

    def _on_host(self, parts: Any, args: tuple[Any, ...]) -> T:
        leaves, structure = jax.tree.flatten(
            [a for i, a in enumerate(args) if i not in self._static]
        )
        key = self, structure, real(), *map(jax.typeof, leaves), *(args[i] for i in self._static)
        if key not in _programs:
            found = self._jit().trace(*args)
            _programs[key] = staged(found.jaxpr, _jit), jax.tree.structure(found.out_info)
        program, results = _programs[key]
        return results.unflatten(program(parts, leaves))


def _options(hot: bool, numbers: int) -> list[tuple[str, Any]]:
    small = numbers <= _SMALL
    options = [
        _IN_TURN,
        *([_OLDER_EMITTERS] if small or not hot else []),
        *([_UNOPTIMISED] if small and not hot else []),
    ]
    return list(filter(_is_known, options))


def _jit(function: Callable[..., Any], hot: bool, numbers: int) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=dict(_options(hot, numbers)) or None)


def _is_elsewhere(item: Any) -> bool:
    return isinstance(item, Elsewhere)


def _without_parts(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """So that no cache keeps the data alive."""
    return jax.tree.map(
        lambda a: Elsewhere(a.total) if _is_elsewhere(a) else a, args, is_leaf=_is_elsewhere
    )


def compiled(
    *, static: tuple[int, ...] = (), hot: bool = False
) -> Callable[[Callable[P, T]], Compiled[P, T]]:
    """`static` lists the arguments that are constants. A `hot` function is always optimised."""
    return partial(Compiled, static=static, hot=hot)


def make_room() -> None:
    """Drop JAX's compiled code before there is so much that the process would crash.

    Each model takes about a thousand memory maps, and Linux allows a process some 65,000.
    """
    if _traced and not transformed():
        _traced.clear()
        with suppress(OSError):
            maps = Path("/proc/self/maps").read_bytes().count(b"\n")
            if maps > _MOST_OF_MAPS * int(Path("/proc/sys/vm/max_map_count").read_text()):
                _programs.clear()
                jax.clear_caches()


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
