"""A program for one type of row. Equal specifications share an analysis and compiled code."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from genem._core.copies import Copy, copy_of
from genem._core.errors import InputError
from genem._core.fingerprint import fingerprint, shapes_of
from genem._core.overhead import with_less_overhead
from genem._core.runtime import real, traced
from genem._data.groups import MEMBER
from genem._program.analysis import Analysis, analyse
from genem._program.discovery import discover
from genem._program.e_step import Rule
from genem._program.families import REGISTERED
from genem._program.recording import Recording, Replay, RowType


@dataclass(frozen=True)
class Specification:
    """All that an analysis depends on."""

    recording: Recording
    missing: bool
    rule: Rule
    families: int  # how many are registered
    values: tuple[bytes, ...]

    def analysis(self, arrays: tuple[Any, ...]) -> Analysis:
        if not (found := _analysed(self)):
            recording, row = self.recording, self.recording.row.ones()
            with jax.enable_x64(recording.row.precision == np.float64):
                run = partial(analyse, Replay(recording, arrays), row, self.missing, self.rule)
                try:
                    found.append(with_less_overhead(run))
                except (TypeError, ValueError, LookupError) as error:
                    if not isinstance(error, InputError):  # a run of its own can name the line
                        discover(recording.source.restore(arrays).describe, row, self.missing)
                    raise
        return found[0]


def specify(model: Any, data: Any) -> tuple[Specification, tuple[Any, ...]]:
    """For rows like these; and the model's JAX arrays. It raises the program's mistakes."""
    missing = any(
        leaf.dtype.kind == "f" and (traced(leaf) or np.isnan(np.min(leaf)))
        for leaf in jax.tree.leaves(data)
    )
    if isinstance(data, dict) and MEMBER in data:
        missing |= traced(data[MEMBER]) or not np.all(data[MEMBER])
    source, arrays = copy_of(model)
    record = _recording.__wrapped__ if source.users_code or REGISTERED else _recording
    recording = record(_Source(source.signature, source), shapes_of(arrays), RowType.of(data, 1))
    specification = Specification(
        recording,
        bool(missing),
        Rule(getattr(model, "nodes", None), getattr(model, "points", None)),
        sum(map(len, REGISTERED.values())),
        _values_analysed(recording, arrays),
    )
    specification.analysis(arrays)
    return specification, arrays


@dataclass(frozen=True)
class _Source:
    signature: tuple[Any, ...]
    copy: Copy = field(compare=False)


@lru_cache(maxsize=256)
def _recording(source: _Source, arrays: tuple[Any, ...], row: RowType) -> Recording:
    return Recording(source.copy, arrays, row)


def _values_analysed(recording: Recording, arrays: tuple[Any, ...]) -> tuple[bytes, ...]:
    """The model's JAX arrays may change without a new analysis, unless they are codes or bounds."""
    return tuple(
        fingerprint(array).digest
        for array in arrays
        if not traced(array) and (array.dtype != real() or recording.has_array_bounds)
    )


@lru_cache(maxsize=256)
def _analysed(specification: Specification) -> list[Analysis]:
    """Empty until the first that needs it has filled it."""
    return []
