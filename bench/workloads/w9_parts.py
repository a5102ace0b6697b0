"""W9 with three sectors and a baseline, and a fit of W9's prior at a tenth of its size."""

import json
from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from bench import everyday, towers
from bench.crosswell import Array
from bench.everyday import TOLERANCE, Sparse, result
from bench.measure import Cost, RunError, Setup
from bench.report import Row
from bench.workloads.w9_flux_inversion import sizes

# The powers of W9's correlations in space and time, which divide its lengths.
SECTORS = {"biosphere": (1, 1), "fossil": (4, 0.25), "fires": (2, 4)}
NODES = 50


class Problem:
    def __init__(self, setup: Setup, times: int, count: int) -> None:
        self.setup, self.days = setup, np.arange(times) / 8
        self.prior, self.operator = towers.Prior.of(self.days), towers.footprints(times, count)
        self.means = towers.time_means(times)
        self.data = towers.observe(self.prior, self.operator, np.random.default_rng(2))

    def run(self, command: str, **options: everyday.Option) -> Cost:
        given: dict[str, everyday.Option] = {"noise": towers.NOISE, "drift": "none", **options}
        where: dict[str, everyday.Option] = {"points": towers.land(), "times": self.days}
        return everyday.run_hcov(self.setup, command, lonlat=True, obs=self.data, **where, **given)

    def invert(self) -> Cost:
        """As W9 does. It leaves H and the aggregates in files."""
        return self.run("invert", operator=self.operator, aggregate=self.means, **kernels(1, 1))


def kernels(in_space: float, in_time: float) -> dict[str, str]:
    return {
        "kernel": f"exponential(length={towers.LENGTH_KM / in_space})",
        "time-kernel": f"exponential(length={towers.LENGTH_DAYS / in_time})",
    }


def _model_file() -> str:
    lines = [f'operator.{name} = "operator.npz"' for name in SECTORS]
    lines.append('operator.baseline = "baseline.npz"')
    for name, powers in SECTORS.items():
        keys = {"name": name, **kernels(*powers)}
        if name == "biosphere":
            keys["aggregate"] = "aggregate.npz"
        lines += ["[[part]]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    lines += ["[[part]]", 'name = "baseline"', f'grid = "0:1:{NODES}"', 'kernel = "nugget"']
    return "\n".join(lines)


def _exact_means(problem: Problem, baseline: Sparse) -> dict[str, Array]:
    """By conjugate gradients on exact products. hcov's own H Q Hᵀ only sets their pace."""
    h, prior, count = problem.operator, problem.prior, len(problem.data)
    priors = {name: towers.Prior(prior.time**t, prior.space**s) for name, (s, t) in SECTORS.items()}
    near = (baseline @ baseline.T).toarray() + towers.NOISE * np.eye(count)
    for powers in SECTORS.values():
        everyday.run_hcov(
            problem.setup,
            "project",
            points=towers.land(),
            lonlat=True,
            times=problem.days,
            left=h,
            **kernels(*powers),
        )
        near += result(problem.setup, "product")
    factor = linalg.cho_factor(near)

    def system(weights: Array) -> Array:
        field = np.sum([own.apply(h.T @ weights) for own in priors.values()], axis=0)
        return np.asarray(h @ field + baseline @ (baseline.T @ weights) + towers.NOISE * weights)

    exact = LinearOperator((count, count), system, dtype=float)
    pace = LinearOperator((count, count), lambda r: linalg.cho_solve(factor, r), dtype=float)
    weights, failed = cg(exact, problem.data, M=pace, rtol=1e-10, maxiter=20)
    if failed:
        raise RunError("W9P: H Q Hᵀ is too far off to solve with")
    means = {name: own.apply(h.T @ weights) for name, own in priors.items()}
    return means | {"baseline": np.asarray(baseline.T @ weights)}


def run_sectors(setup: Setup) -> Iterator[Row]:
    problem = Problem(setup, *sizes(setup.fraction))
    alone = problem.invert()
    yield Row("W9 itself", alone)
    last = problem.operator.indices[problem.operator.indptr[1:] - 1] // towers.CELLS
    place = last / len(problem.days) * (NODES - 1)
    baseline = sparse.csr_array(np.maximum(1 - np.abs(place[:, None] - np.arange(NODES)), 0))
    sparse.save_npz(setup.scratch / "baseline.npz", baseline)
    (setup.scratch / "sectors.toml").write_text(_model_file())
    cost = problem.run("invert", config=str(setup.scratch / "sectors.toml"))
    found = {name: result(setup, f"mean_{name}") for name in [*SECTORS, "baseline"]}
    errors = {
        name: everyday.mean_error(found[name], exact)["mean"]
        for name, exact in _exact_means(problem, baseline).items()
    }
    note = f"{cost.seconds / alone.seconds:.1f} times W9; the bar at full size is 3.5"
    yield Row("hcov, three sectors and a baseline", cost, None, errors, TOLERANCE, note)


def run_fit(setup: Setup) -> Iterator[Row]:
    times, count = sizes(setup.fraction / 10)
    problem = Problem(setup, times, max(count, 300))
    alone = problem.invert()
    yield Row("W9 at a tenth of this size", alone)
    cost = problem.run("fit", operator=problem.operator, noise=0.2, **kernels(2, 0.5))
    truth = {
        "variance": 1,
        "length": towers.LENGTH_KM,
        "time_length": towers.LENGTH_DAYS,
        "noise": towers.NOISE,
    }
    names, values, spreads = (
        everyday.reported(setup, key)
        for key in ("parameter_names", "parameter_values", "standard_errors")
    )
    errors = {
        name: abs(values[names.index(name)] - true) / spreads[names.index(name)]
        for name, true in truth.items()
    }
    ratio = cost.seconds / alone.seconds
    note = f"errors in standard errors; {ratio:.0f} times the inversion; the bar is 40"
    yield Row("hcov, fit of four parameters", cost, None, errors, 3, note)
