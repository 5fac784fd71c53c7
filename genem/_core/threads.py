"""Work on all the cores, with its results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import jax

from genem._core.runtime import precision, real

S = TypeVar("S")
T = TypeVar("T")


def in_order(function: Callable[[S], T], items: Iterable[S]) -> Iterator[tuple[S, T]]:
    """Each item with its result. This thread reads ahead while the others compute."""
    dtype, waiting = real(), deque[tuple[S, Future[T]]]()

    def compute(item: S) -> T:
        with precision(dtype):
            return function(item)

    try:
        for item in items:
            waiting.append((item, _pool().submit(copy_context().run, compute, item)))
            while waiting and (len(waiting) > 2 * _threads() or waiting[0][1].done()):
                yield waiting[0][0], waiting.popleft()[1].result()
        while waiting:
            yield waiting[0][0], waiting.popleft()[1].result()
    finally:
        for _, future in waiting:
            future.cancel()


@cache
def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_threads(), "genem")
