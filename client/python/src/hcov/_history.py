"""Receives the fields of a filter's steps, which come in blocks."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from hcov._arrays import Floats
from hcov._errors import ResourceExhaustedError
from hcov._reply import Reply

OnStep: TypeAlias = Callable[[int, Floats, Floats | None], object]


class History:
    """Keeps a row per step, or hands each to `on_step`. No `steps` stands for all `count`."""

    def __init__(self, steps: list[int], count: int, on_step: OnStep | None) -> None:
        self._steps = steps or range(1, count + 1)
        self._on_step = on_step
        self.fields: dict[str, Floats] = {}

    def make_room(self, unknowns: int, with_variance: bool) -> None:
        if self._on_step is not None:
            return
        names = ("means", "variances") if with_variance else ("means",)
        size = 8 * len(names) * len(self._steps) * unknowns
        try:
            if size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
                raise MemoryError
            self.fields = {name: np.empty((len(self._steps), unknowns)) for name in names}
        except MemoryError:
            raise ResourceExhaustedError(
                f"history: {len(self._steps)} steps of {unknowns} unknowns take {size / 2**30:.1f} "
                "GiB, more than this machine has; choose some with steps=, or take each as it "
                "comes with on_step="
            ) from None

    def take(self, first: int, means: Floats, variances: Floats | None) -> None:
        """Both have a row per step."""
        if self._on_step is not None:
            for row, mean in enumerate(means):
                variance = None if variances is None else variances[row]
                self._on_step(self._steps[first + row], mean, variance)
            return
        self.fields["means"][first : first + len(means)] = means
        if variances is not None:
            self.fields["variances"][first : first + len(means)] = variances


class HistoryReply(Reply):
    def __init__(self, history: History) -> None:
        super().__init__()
        self._history = history

    def append(self, event: Any) -> None:
        super().append(event)
        if event.WhichOneof("event") == "block_start":
            variances = None if self.get("variances") is None else self.pop("variances").T
            self._history.take(event.block_start, self.pop("means").T, variances)
