"""How a result shows in a notebook."""

import dataclasses
import html
from typing import Any

import numpy as np

from hcov._reply import Report


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        shape = " by ".join(f"{length:,}" for length in value.shape)
        known = value[np.isfinite(value)] if value.dtype.kind in "fi" else np.empty(0)
        return f"{shape} values" + (
            f", {known.min():.4g} to {known.max():.4g}" if known.size else ""
        )
    if isinstance(value, Report):
        return f"{value.method}, estimated error {value.error_estimate:.1e}"
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_brief(item)}" for name, item in value.items())
    if dataclasses.is_dataclass(value):
        return ", ".join(f"{name} {text}" for name, text in _rows(value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _rows(result: Any) -> list[tuple[str, str]]:
    shown = {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.repr}
    texts = [(name, _brief(value)) for name, value in shown.items() if value is not None]
    return [(name, text if len(text) <= 200 else text[:200] + "…") for name, text in texts if text]


class Summarized:
    """For a dataclass with a `report`: a table with its warnings, then a line for each field."""

    def _repr_html_(self: Any) -> str:
        rows = [("warning", text) for text in self.report.warnings] + _rows(self)
        cells = "".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows
        )
        return f"<table><caption>{type(self).__name__}</caption>{cells}</table>"
