"""F1: W3 and W4 in the library, against what the machine could do, and on each SIMD path."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from bench.measure import Cost, Setup, measure
from bench.report import Row
from bench.workloads.w3_w4_products import BLOCK_COLUMNS, TOLERANCE, scaled_size, uniform_points

PATH_NAMES = {"AVX3": "AVX-512", "AVX3_DL": "AVX-512 DL"}

Figures = Mapping[str, Any]


def roof(work: Mapping[str, float], rates: Mapping[str, float]) -> tuple[float, str]:
    """The least time, and what sets it. Memory can work during arithmetic."""
    seconds = {kind: work[kind] / rates[kind] for kind in work}
    return max(
        (seconds["bytes"], "memory"), (seconds["flops"] + seconds["evaluations"], "arithmetic")
    )


def _amounts(amounts: Mapping[str, float], per: str = "") -> str:
    units = {"bytes": "GB", "flops": "Gflop", "evaluations": "G entries"}
    return ", ".join(f"{amounts[kind] / 1e9:.3g} {unit}{per}" for kind, unit in units.items())


def _steps(space: str, run: Figures, on_one_thread: Figures) -> Iterator[Row]:
    for step, alone in zip(run["steps"], on_one_thread["steps"], strict=True):
        least, limit = roof(step["work"], run["rates"])
        notes = [_amounts(step["work"]), f"{least / step['seconds']:.0%} of the {limit} roof"]
        if run is not on_one_thread:
            notes.append(f"{alone['seconds'] / step['seconds']:.2f}x one thread")
        if step is run["steps"][0]:
            notes.append(f"the machine does {_amounts(run['rates'], '/s')}")
        label = f"hcov, {space}, {step['name']}, {run['threads']} thr."
        cost, errors = Cost(step["seconds"], step["held"]), {"product": step["error"]}
        yield Row(label, cost, None, errors, TOLERANCE, "; ".join(notes))


def _paths(paths: list[Figures], peak_bytes: int) -> Iterator[Row]:
    names = [PATH_NAMES.get(path["taken"], path["taken"]) for path in paths]
    for name, path in zip(names, paths, strict=True):
        errors = {"product": path["error"], f"from {names[0]}": path["difference"]}
        note = "this processor has no AVX-512" if name == names[0] == "AVX2" else ""
        cost = Cost(path["seconds"], peak_bytes)
        yield Row(f"hcov, build and product, {name}", cost, None, errors, TOLERANCE, note)


def run(setup: Setup) -> Iterator[Row]:
    points, results = setup.scratch / "roofline.bin", setup.scratch / "roofline.json"
    for space, dimension, columns in (("plane", 2, BLOCK_COLUMNS), ("cube", 3, 1)):
        uniform_points(scaled_size(setup), dimension).tofile(points)
        cost = measure([setup.programs / "roofline", points, str(dimension), str(columns), results])
        figures = json.loads(results.read_text())
        yield from _steps(space, figures["one"], figures["one"])
        yield from _steps(space, figures["all"], figures["one"])
        yield from _paths(figures.get("paths", []), cost.peak_bytes)
