"""Work on all the cores, with its results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from threading import Lock, Thread
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from genem._core.runtime import precision, real

S = TypeVar("S")
T = TypeVar("T")

_blas_limits: list[Any] = []  # each knows the setting before it
_blas_lock = Lock()


def in_order(function: Callable[[S], T], items: Iterable[S]) -> Iterator[tuple[S, T]]:
    """Each item with its result. This thread reads ahead while the others compute."""
    dtype, waiting = real(), deque[tuple[S, Future[T]]]()

    def compute(item: S) -> T:
        with precision(dtype):
            return function(item)

    try:
        for item in items:
            waiting.append((item, _pool().submit(copy_context().run, compute, item)))
            while waiting and (len(waiting) > 2 * threads() or waiting[0][1].done()):
                yield waiting[0][0], waiting.popleft()[1].result()
        while waiting:
            yield waiting[0][0], waiting.popleft()[1].result()
    finally:
        for _, future in waiting:
            future.cancel()


def in_background(prepare: Callable[[], Any]) -> None:
    """On a thread of its own. An error is left for the call that this prepares to raise again."""
    dtype = real()

    def run() -> None:
        with precision(dtype), suppress(Exception):
            prepare()

    Thread(target=run).start()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """After a product, BLAS's own threads spin for a while, on cores that genem's threads need.

    The setting is the process's, so it is restored when the last such block has ended.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def threads() -> int:
    return max(cores(), jax.local_device_count())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads(), "genem")
