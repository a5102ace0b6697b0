"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    """Surrounds the imports of the module that is named after `extra`."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"hcov.{extra} needs {package}; install the extra hcov[{extra}] ({error})",
            name=error.name,
        ) from error
