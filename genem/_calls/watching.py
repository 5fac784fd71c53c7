"""What follows an eager fit from outside: a progress bar, and a checkpoint to resume from."""

import os
import sys
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from threading import Lock, local
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from genem._calls.call import Call
from genem._calls.starting import Starts
from genem._core import archive
from genem._core.errors import InputError
from genem._core.protocols import Params
from genem._core.runtime import by_precision, real, transformed
from genem._data.processes import gathered, rank
from genem._engine.driver import Watcher

_KIND = "checkpoint"
_SLOW = 2.0  # seconds before a bar appears unasked
_PAUSE, _MOST_SHARE = 1.0, 0.05  # seconds between two checkpoints; of the time spent on them


@contextmanager
def watching(
    call: Call, starts: Starts, asked: tuple[Any, Any], progress: bool | None, path: Any
) -> Iterator[tuple[list[Watcher], Starts]]:
    """The watchers, and the starts with any more that a checkpoint holds. `asked`: init and key."""
    if path is not None and (transformed() or not isinstance(path, str | os.PathLike)):
        raise InputError("checkpoint must be a path, in a fit outside jit, vmap and grad.")
    watchers: list[Any] = [] if path is None else [_Checkpoint(call, path, _identity(*asked))]
    if watchers and starts.sample is None:
        starts = watchers[0].extended(starts)
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = interactive if progress is None else progress
    if shown and not transformed() and not rank(call.mesh):
        watchers.append(_Bar(starts.size, bool(progress)))
    try:
        yield watchers, starts
    finally:
        for watcher in reversed(watchers):
            watcher.close()


def _identity(init: Any, key: Any) -> np.ndarray:
    """A checksum of what was asked of the starts. The starts themselves may differ by release."""
    if isinstance(init, Mapping):
        parts = [part for name in sorted(init) for part in (name, np.asarray(init[name], float))]
    else:
        parts = [str(init)] if init is None or isinstance(init, str) else [np.hstack(init) * 1.0]
    cells = (p.encode() if isinstance(p, str) else p.tobytes() for p in parts)
    return np.array(zlib.crc32(b"".join([*cells, np.asarray(jax.random.key_data(key)).tobytes()])))


class _Bar:
    """It counts the updates of all runs, of which each thread has one."""

    keeps_runs = False

    def __init__(self, starts: int, asked: bool) -> None:
        self._bar = tqdm(unit=" updates", delay=0 if asked else _SLOW, leave=asked, miniters=0)
        self._starts, self._begun, self._run, self._lock = starts, count(1), local(), Lock()

    def begin(self, start: Params) -> None:
        number, self._run.seen = next(self._begun), 1
        stage = f"run {number}" if number > self._starts else f"start {number} of {self._starts}"
        self._bar.set_description_str(stage, refresh=False)

    def see(self, params: Params, history: np.ndarray) -> None:
        with self._lock:
            self._bar.set_postfix_str(f"objective {history[-1]:.10g}", refresh=False)
            self._bar.update(len(history) - self._run.seen)
        self._run.seen = len(history)

    def close(self) -> None:
        with self._lock:
            self._bar.close()


class _Checkpoint:
    """For each start that was begun: the start, the last point accepted and the history.

    Its format is in docs/saving.md. Among several processes, the first reads and writes it.
    """

    keeps_runs = True

    def __init__(self, call: Call, path: archive.Path, identity: np.ndarray) -> None:
        self._identity = identity
        self._path, self._writes, self._fixed = path, not rank(call.mesh), call.problem.fixed
        self._runs: list[dict[str, Any]] = gathered(self._read, call.mesh)[0]
        self._index, self._due, self._unsaved = -1, 0.0, False

    def extended(self, starts: Starts) -> Starts:
        more = [run["start"] for run in self._runs[starts.size :]]
        for start in more:
            self._require_alike(start, starts.first)
        values = jax.tree.map(lambda own, *others: np.stack([*own, *others]), starts.values, *more)
        return starts._replace(values=values)

    def begin(self, start: Params) -> tuple[Params, np.ndarray] | None:
        self._index, self._start = self._index + 1, start
        self._resumed = self._runs[self._index] if self._index < len(self._runs) else None
        if self._resumed is None:
            return None
        self._require_alike(self._resumed["start"], start)
        self._start = self._resumed["start"]
        return self._resumed["params"], self._resumed["history"]

    def see(self, params: Params, history: np.ndarray) -> None:
        if resumed := self._resumed:
            self._require_equal(resumed["history"][-1], history[-1], "data, or another model")
        run = {"start": self._start, "params": params, "history": history}
        self._runs[self._index : self._index + 1], self._resumed, self._unsaved = [run], None, True
        if (began := time.monotonic()) >= self._due:
            self.close()
            self._due = began + max(_PAUSE, (time.monotonic() - began) / _MOST_SHARE)

    def close(self) -> None:
        if self._unsaved and self._writes:
            self._unsaved = False
            content = {"fixed": self._fixed, "runs": self._runs, "starts": self._identity}
            archive.write(self._path, content, _KIND)

    def _read(self) -> list[dict[str, Any]]:
        if not self._writes or not os.path.exists(self._path):
            return []
        saved = archive.read(self._path, _KIND)
        try:
            fixed, runs = saved["fixed"], saved["runs"]
            for run in runs:
                jax.tree.map(np.broadcast_to, run["params"], jax.tree.map(np.shape, run["start"]))
                float(run["history"][-1])
        except archive.MALFORMED as error:
            raise archive.damaged(self._path, error) from error
        self._require_equal(fixed, self._fixed, "fixed values")
        self._require_equal(saved.get("starts", self._identity) - self._identity, 0, "starts")
        return jax.tree.map(lambda array: array.astype(real()), runs)

    def _require_alike(self, saved: Params, own: Params) -> None:
        saved, own = jax.tree.map(np.zeros_like, (saved, own))
        self._require_equal(saved, own, "parameters")

    def _require_equal(self, saved: Any, own: Any, what: str) -> None:
        def close(a: Any, b: Any) -> bool:
            margin = by_precision(1e-11, 1e-5) * np.abs(b).max(initial=0, where=np.isfinite(b))
            return np.shape(a) == np.shape(b) and np.allclose(a, b, 0, margin, equal_nan=True)

        alike = len({jax.tree.structure(saved), jax.tree.structure(own)}) == 1
        if not alike or not jax.tree.all(jax.tree.map(close, saved, own)):
            raise InputError(
                f"The checkpoint {self._path} is of a fit with other {what}. Repeat that call to "
                "resume it, or give another path."
            )
