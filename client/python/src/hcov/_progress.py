"""Progress bars."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from tqdm import tqdm

ProgressCallback: TypeAlias = Callable[[str, float], object]

# Quick calls, such as the products of an iteration, draw nothing.
QUIET_SECONDS = 0.5


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def display(choice: bool | ProgressCallback | None, title: str) -> Iterator[ProgressCallback]:
    """What one call reports its stages to. None means a bar in a terminal or a notebook."""
    if callable(choice):
        yield choice
        return
    wanted = _is_watched() if choice is None else choice
    start = time.monotonic()
    bar: Any = None

    def draw(stage: str, fraction: float) -> None:
        nonlocal bar
        if not wanted or time.monotonic() - start < QUIET_SECONDS:
            return
        if bar is None:
            bar = tqdm(total=1, leave=False, bar_format="{percentage:3.0f}% |{bar:28}| {desc}")
        bar.n = min(fraction, 1) if fraction > 0 else 0
        text = f"{time.monotonic() - start:.1f} s  {title}: {stage}"
        bar.set_description_str("".join(filter(str.isprintable, text)))

    try:
        yield draw
    finally:
        if bar is not None:
            bar.close()
