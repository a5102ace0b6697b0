"""The tasks of one call, and the sum of their reports."""

import pickle
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import dask.config
import distributed

from hcov._covariance import Covariance, shape_of
from hcov._errors import Error, ServerWarning, UnavailableError, require, warn
from hcov._model import Model
from hcov._reply import Report

Result = TypeVar("Result")

# With more than two to a thread, Dask deals tasks out as threads fall idle.
_TASKS_PER_THREAD = 4
_CACHE_OUTCOMES = ("memory", "disk", "built")


def model_of(prior: Covariance, default_tolerance: float) -> tuple[Model, float]:
    """Only the model travels: a covariance may hold a client, and with it a token."""
    shape_of(prior)
    model = prior._model
    require(
        not model.name,
        f"prior: the published model {model.name!r}, which the workers' servers need not share; "
        "give its points and kernel",
    )
    tolerance = default_tolerance if model.tolerance is None else model.tolerance
    require(0 < tolerance < 1, f"tolerance: {tolerance:g}; it must lie between 0 and 1")
    return model, tolerance


def on_own_server(model: Model, tolerance: float) -> Covariance:
    """For use on a worker."""
    return object.__new__(Covariance)._adopt(replace(model, tolerance=tolerance), None)


def _run(
    parcel: bytes, function: Callable[..., Result], shared: object
) -> tuple[int, Result] | Error:
    # They return in the report, and are raised at the user's line.
    warnings.filterwarnings("ignore", category=ServerWarning, module=r"(dask|distributed)\.")
    number, arguments = pickle.loads(parcel)
    try:
        return number, function(shared, *arguments)
    except Error as error:
        # Dask would log the exception, and fail to pickle its context, which holds the RPC.
        bare = type(error)(str(error))
        bare.add_note(f"On the Dask worker {distributed.get_worker().address}")
        return bare


def _large_graphs() -> Any:
    """Dask's warning would advise scattering, which does not survive the loss of a worker."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": 1 << 62})


class Cluster:
    """Leaving the `with` block frees all that the call put on the workers."""

    _client: Any  # Much of Dask has no annotations.

    def __init__(self, dask_client: "distributed.Client | None") -> None:
        require(
            dask_client is None or isinstance(dask_client, distributed.Client),
            f"dask_client: a {type(dask_client).__name__}; it must be a distributed.Client",
        )
        try:
            self._client = dask_client or distributed.get_client()
        except ValueError:
            raise UnavailableError(
                "no Dask client; create a distributed.Client first, or pass one as dask_client"
            ) from None
        require(not self._client.asynchronous, "dask_client: it must not be asynchronous")
        threads: int = sum(self._client.nthreads().values())
        self.task_count = _TASKS_PER_THREAD * max(threads, 1)
        self._shared: list[Any] = []
        self.reports: list[Report] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._shared:
            future.release()

    def share(self, value: object) -> Any:
        """The future of a task that holds `value`, so the scheduler can always make it again."""
        key = f"hcov-share-{uuid.uuid4().hex}"
        with _large_graphs():
            self._shared.append(self._client.submit(pickle.loads, pickle.dumps(value), key=key))
        return self._shared[-1]

    def map(
        self,
        stage: str,
        function: Callable[..., Result],
        shared: object,
        arguments: Sequence[tuple[Any, ...]],
    ) -> Iterator[tuple[int, Result]]:
        """Each i with function(shared, *arguments[i]), as they finish. `shared` may be futures."""
        name = f"hcov-{stage}-{uuid.uuid4().hex}"
        # As bytes, so that Dask does not search the arguments for keys and tasks.
        parcels = [pickle.dumps(numbered) for numbered in enumerate(arguments)]
        keys = [(name, number) for number in range(len(parcels))]
        with _large_graphs():
            futures = self._client.map(_run, parcels, key=keys, function=function, shared=shared)
        finished: Any = distributed.as_completed
        try:
            for future in finished(futures):
                result = future.result()
                future.release()
                if isinstance(result, Error):
                    raise result
                yield result
        except distributed.KilledWorker as error:
            raise UnavailableError(
                f"too many workers died during one task, as when memory runs out: {error}"
            ) from error
        finally:
            for future in futures:
                future.release()

    def run(
        self, stage: str, function: Callable[..., Result], shared: object, *arguments: object
    ) -> Result:
        ((_, result),) = self.map(stage, function, shared, [arguments])
        return result

    def conclude(
        self, prior: Covariance, error: float, tolerance: float, notes: Sequence[str] = ()
    ) -> Report:
        """Warns, and leaves the report with the prior."""
        # Whether a part met its own tolerance does not matter; `error` says how the whole did.
        passed_on = [
            message
            for report in self.reports
            for message in report.warnings
            if not message.startswith("tolerance:")
        ]
        messages = list(dict.fromkeys([*notes, *passed_on]))
        if not error <= tolerance:
            messages.append(
                f"tolerance: {tolerance:g} was not met; rounding stops the estimated error at "
                f"{error:.1e}"
            )
        outcomes = {report.cache for report in self.reports}
        prior.report = Report(
            self.reports[0].method,
            next(
                (outcome for outcome in reversed(_CACHE_OUTCOMES) if outcome in outcomes), "other"
            ),
            max(report.bytes for report in self.reports),
            float(error),
            tuple(messages),
            sum(report.build_seconds for report in self.reports),
            sum(report.compute_seconds for report in self.reports),
        )
        for message in messages:
            warn(message)
        return prior.report
