"""The tasks of one call, and the sum of their reports."""

import pickle
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import dask.config
import distributed

from hcov._covariance import Covariance, model_of, with_model
from hcov._errors import Error, ServerWarning, UnavailableError, require, warn
from hcov._model import Model
from hcov._reply import Report

Result = TypeVar("Result")

# With more than two to a thread, Dask deals tasks out as threads fall idle.
_TASKS_PER_THREAD = 3
_SLOWEST_FIRST = ("built", "disk", "memory")
# 128 MiB of results in one task.
MOST_VALUES = 1 << 24


def portable_model(prior: Covariance) -> Model:
    """Only the model travels: a covariance may hold a client, and with it a token."""
    model = model_of(prior)
    for leaf in model.leaves:
        require(
            not leaf.name,
            f"prior: the published model {leaf.name!r}, which the workers' servers need not share; "
            "give its points and kernel",
        )
    return model


def on_own_server(model: Model) -> Covariance:
    """For use on a worker."""
    return with_model(model, None)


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

    def conclude(self, prior: Covariance, error: float, messages: Iterable[str]) -> Report:
        """Warns, and leaves the sum of the reports with the prior. The last gives the method."""
        outcomes = {report.cache for report in self.reports}
        prior.report = replace(
            self.reports[-1],
            cache=next((name for name in _SLOWEST_FIRST if name in outcomes), "other"),
            bytes=max(report.bytes for report in self.reports),
            error_estimate=error,
            warnings=tuple(dict.fromkeys(messages)),
            build_seconds=sum(report.build_seconds for report in self.reports),
            compute_seconds=sum(report.compute_seconds for report in self.reports),
        )
        for message in prior.report.warnings:
            warn(message)
        return prior.report
