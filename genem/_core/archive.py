"""The container: an .npz of plain arrays, one of which is a header in JSON."""

import io
import json
import math
import os
import zipfile
import zlib
from typing import Any
from urllib.parse import quote

import jax
import numpy as np

from genem._core.errors import InputError
from genem._core.files import replacing

VERSION = 1
MOST_BYTES = 2 * 10**9
_MOST_RATIO = 20  # genem does not compress, but another tool may have repacked the file
_ANYWAY = 2**25  # bytes that may unpack from a file of any size
# What reading the wrong kind of value, or none, can raise.
MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)

Path = str | os.PathLike[str]


def write(path: Path, contents: dict[str, Any], kind: str = "fit") -> None:
    """`contents` is JSON, except that it may hold arrays anywhere."""
    arrays: dict[str, np.ndarray] = {}

    def stored(value: Any, place: str) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            arrays[place[1:]] = np.asarray(value)
            return {"$array": place[1:]}
        if isinstance(value, dict):
            return {key: stored(item, f"{place}/{quote(key, '')}") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [stored(item, f"{place}/{index}") for index, item in enumerate(value)]
        return value

    header = stored({"format": f"genem {kind}", "version": VERSION, **contents}, "")
    arrays["header"] = np.array(json.dumps(header))
    if sum(array.nbytes + 1024 for array in arrays.values()) > MOST_BYTES:
        raise InputError(f"The fit is over the limit of {MOST_BYTES // 10**9} GB for a file.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read(path: Path, kind: str = "fit") -> dict[str, Any]:
    """What `write` was given."""
    try:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise _foreign(path, kind)
            with zipfile.ZipFile(file) as archive:
                _require_modest(archive, os.fstat(file.fileno()).st_size, path, kind)
                return _contents(archive, path, kind)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, *MALFORMED) as error:
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> InputError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
    return InputError(f"{path} is truncated or damaged ({cause}). Copy or save it again.")


def _foreign(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is not a {kind} that genem saved.")


def _require_modest(archive: zipfile.ZipFile, size: int, path: Path, kind: str) -> None:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > (limit := min(MOST_BYTES, _ANYWAY + _MOST_RATIO * size)):
        raise InputError(
            f"{path} is too large: it would unpack to {unpacked:,} bytes, and the limit for a "
            f"file of its size is {limit:,}."
        )
    # Only for these two does `zipfile` bound what one read can unpack.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise _foreign(path, kind)


def _contents(archive: zipfile.ZipFile, path: Path, kind: str) -> dict[str, Any]:
    if "header.npy" not in archive.namelist():
        raise _foreign(path, kind)
    text = str(_array(archive, "header", "U"))
    header = json.loads(text) if text.startswith("{") else {}
    if header.get("format") != f"genem {kind}":
        raise _foreign(path, kind)
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has format version {header['version']}, from a newer genem. This one reads "
            f"up to version {VERSION}: upgrade it."
        )
    unread = set(archive.namelist())

    def restored(item: dict[str, Any]) -> Any:
        if not isinstance(name := item.get("$array"), str):
            return item
        unread.remove(f"{name}.npy")  # once each, or the limit on size would mean nothing
        return _array(archive, name, "biuf")

    return json.loads(text, object_hook=restored)


def _array(archive: zipfile.ZipFile, name: str, kinds: str) -> Any:
    """Not by `np.load`, which allocates whatever shape the file claims."""
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        stream = io.BytesIO(member.read(info.file_size))
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in kinds or math.prod(shape) * dtype.itemsize > info.file_size:
        raise ValueError(f"{name} is not a plain array of the size that it claims")
    array = np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if by_column else "C")
    return array.astype(dtype.newbyteorder("="))[()]
