"""What the devices and processes of a mesh tell each other."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from genem._core.errors import InputError
from genem._core.fingerprint import fingerprint
from genem._core.runtime import real, transformed

T = TypeVar("T")


def _require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh) or mesh.empty or not mesh.local_devices:
        raise InputError(
            "mesh must be a jax.sharding.Mesh with a device of this process, such as "
            "jax.make_mesh((jax.device_count(),), ('rows',))."
        )


def is_shared(mesh: Any) -> bool:
    """Whether other processes hold some of the rows."""
    return mesh is not None and len(mesh.local_devices) < mesh.size


def summed(sums: dict[Any, list[Any]], mesh: Mesh, operands: list[Any]) -> list[Any]:
    """The total of what each device found. It also proves that all were given equal operands."""
    _exchanged(None, mesh)  # which tells of a process that has failed
    like = next(iter(sums.values()))
    mark = np.frombuffer(fingerprint(operands).digest[:4], np.uint8)
    vectors = {
        device: np.concatenate(
            [mark, *map(np.ravel, sums.get(device) or map(np.zeros_like, like))], dtype=real()
        )
        for device in mesh.local_devices
    }
    ends = np.cumsum([len(mark), *map(np.size, like)])
    marks, *totals = np.split(_all_reduce(vectors, mesh), ends[:-1])
    if (marks != mark * float(mesh.size)).any():
        raise InputError(
            "The processes have different parameters. Give each the same model, seed, start and "
            "options, the same versions of genem and JAX, and the same kind of machine."
        )
    return [flat.reshape(a.shape).astype(a.dtype) for flat, a in zip(totals, like, strict=True)]


def gathered(find: Callable[[], T], mesh: Any) -> list[T]:
    """What each process finds, in their order."""
    return _exchanged([find()], mesh) if is_shared(mesh) else [find()]


@contextmanager
def failing_together(mesh: Any) -> Iterator[None]:
    """An exception in one process is raised in all, which would otherwise wait for it for ever.

    Every collective operation begins with the same exchange, so a failure can answer any of them.
    """
    if mesh is not None:
        _require_mesh(mesh)
    mesh = None if transformed() else mesh  # where it is refused
    try:
        yield
    except BaseException as error:
        if is_shared(mesh) and not hasattr(error, "is_known_to_all"):
            place, bad_input = f"In process {jax.process_index()}", isinstance(error, InputError)
            told = (
                InputError(f"{place}: {error}")
                if bad_input
                else RuntimeError(f"{place}: {error!r}")
            )
            with nullcontext() if bad_input else suppress(Exception):
                _exchanged(told, mesh)
            error.is_known_to_all = True  # type: ignore[attr-defined]
        raise
    _exchanged(None, mesh)


def _exchanged(own: list[T] | Exception | None, mesh: Any) -> list[T]:
    """The lists of all the processes, joined. If any has sent an exception, the first is raised."""
    if not is_shared(mesh):
        return []
    ranks = np.array(sorted({device.process_index for device in mesh.devices.flat}))
    mine = ranks == jax.process_index()
    message = np.frombuffer(b"" if own is None else pickle.dumps(own), np.uint8)

    def filled_in(vector: np.ndarray) -> np.ndarray:  # a sum, in which each fills its own places
        first, *others = mesh.local_devices
        return _all_reduce({first: vector} | dict.fromkeys(others, 0 * vector), mesh)

    sizes = filled_in((mine * len(message)).astype(np.int32))
    if not sizes.any():
        return []
    whole = np.zeros(sizes.sum(), np.uint8)
    whole[np.repeat(mine, sizes)] = message
    messages = np.split(filled_in(whole), np.cumsum(sizes)[:-1])
    everything = [pickle.loads(one.data) for one in messages if len(one)]
    for error in (item for item in everything if isinstance(item, Exception)):
        error.is_known_to_all = True  # type: ignore[attr-defined]
        raise error
    return [item for items in everything for item in items]


def rank(mesh: Any) -> int:
    """The place of this process in what is gathered."""
    ranks = {device.process_index for device in mesh.devices.flat} if is_shared(mesh) else ()
    return sum(other < jax.process_index() for other in ranks)


def _all_reduce(vectors: dict[Any, np.ndarray], mesh: Mesh) -> np.ndarray:
    shards = [jax.device_put(vector[None], device) for device, vector in vectors.items()]
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    shape = mesh.size, shards[0].size
    stacked = jax.make_array_from_single_device_arrays(shape, sharding, shards)
    return np.asarray(_reducer(mesh)(stacked).addressable_data(0))[0]


@cache
def _reducer(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    def reduce(row: jax.Array) -> jax.Array:
        return jax.lax.psum(row, mesh.axis_names)

    rows = PartitionSpec(mesh.axis_names)
    return jax.jit(jax.shard_map(reduce, mesh=mesh, in_specs=rows, out_specs=PartitionSpec()))
