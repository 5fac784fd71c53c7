"""The command `genem`. Results go to stdout, and all else to stderr."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import jax

from genem._cli.arguments import parser
from genem._core.errors import FitWarning, InputError
from genem._core.extras import extra

_MISTAKE = 2
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_MOST_CACHE_BYTES = 200 * 10**6


def run() -> NoReturn:
    """`main`, with the settings that only a process of its own may change."""
    for name in "SIGINT", "SIGPIPE":  # end at once and quietly, even within compiled code
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    _keep_compiled_code()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status: list[int] = []
    atexit.register(lambda: status and os._exit(*status))  # rather than free each object in turn
    status.append(main(sys.argv[1:]))
    sys.exit(*status)


def main(argv: Sequence[str]) -> int:
    """The exit status: 0, or 1 if the fit did not converge, or 2 for a mistake."""
    notes: list[str] = []
    try:
        options = parser().parse_args(argv)
        with extra("cli"):
            from genem._cli import commands
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            status = getattr(commands, options.command)(options, notes.append)
        notes += [f"Warning: {warning.message}" for warning in caught]
    except (InputError, ModuleNotFoundError, OSError) as error:
        cause = " ".join(str(error).splitlines())
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}."
        notes, status = [f"genem: {cause}"], _MISTAKE
    sys.stdout.flush()
    for note in dict.fromkeys(notes):
        print(note, file=sys.stderr)
    return status


def _keep_compiled_code() -> None:
    """Compiling is most of a run on a small file. A cache that fails only costs that time."""
    warnings.filterwarnings("ignore", ".*persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(home or Path.home() / ".cache") / "genem"
        folder.mkdir(0o700, parents=True, exist_ok=True)  # what is in it gets run
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_CACHE_BYTES)
