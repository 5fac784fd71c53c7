"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def extra(name: str) -> Iterator[None]:
    """Around the imports that the extra `name` provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which comes with genem's extra {name!r}. In a clone of "
            f'genem, run: pip install ".[{name}]"',
            name=error.name,
        ) from None
