"""What a server tells of its cache, its published models, filters, jobs and calls."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

from hcov._enums import ALGORITHMS, JOB_STATES, METHODS
from hcov._grid import Grid, decode_grid
from hcov._reply import optional

Record = TypeVar("Record")


def decode(kind: type[Record], message: Any, **converted: object) -> Record:
    """A dataclass from the message's fields of the same names."""
    names = (field.name for field in fields(kind))  # type: ignore[arg-type]
    return kind(**{name: getattr(message, name) for name in names} | converted)


@dataclass(frozen=True)
class CacheEntry:
    """An object in the server's memory."""

    id: str
    kind: str
    description: str
    method: str
    unknowns: int
    tolerance: float  # 0 if it is exact.
    bytes: int
    build_seconds: float
    hits: int
    idle_seconds: float
    pinned: bool
    users: tuple[str, ...]  # Only admins are told.


@dataclass(frozen=True)
class LevelRanks:
    """The ranks at one depth of an operator's tree, whose root is level 0."""

    level: int
    nodes: int
    mean_rank: float
    largest_rank: int


@dataclass(frozen=True)
class Block:
    """A rectangle of an operator, in the order of its tree."""

    row: int
    column: int
    rows: int
    columns: int
    rank: int | None  # None if it is dense.


@dataclass(frozen=True)
class EntryDetails:
    entry: CacheEntry
    levels: tuple[LevelRanks, ...]
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class PublishedModel:
    name: str
    owner: str
    unknowns: int
    kernel: str  # Empty for an explicit covariance.
    dimension: int
    grid: Grid | None
    lonlat: bool
    times: int  # 0 unless it is a space-time model.
    bytes: int
    durable: bool  # It outlives the server.
    parts: tuple["PublishedModel", ...] = ()  # Its blocks, each under its own name.
    variables: tuple[str, ...] = ()  # If it has several, `times` is their number.


@dataclass(frozen=True)
class FilterSummary:
    name: str
    step: int  # The number of the last step taken.
    unknowns: int
    observations: int
    algorithm: str
    rank: int  # Of the basis or downdate that carries the covariance.
    truncation: float  # The share of the process variance that a reduced basis leaves out.
    grid: Grid | None
    bytes: int
    durable: bool  # It outlives the server.
    owner: str = ""  # Only in a listing.


@dataclass(frozen=True)
class JobSummary:
    name: str
    owner: str
    rpc: str  # Such as "Fit".
    state: str  # "running", "done", "failed" or "cut-off".
    age_seconds: float
    seconds: float  # How long it ran, or has run so far.
    bytes: int
    durable: bool  # Its results outlive the server.
    error: str  # Why it failed, or was cut off.


@dataclass(frozen=True)
class CallSummary:
    """A call or a job in progress on one server."""

    id: str  # For a job, its name.
    user: str
    rpc: str
    seconds: float
    bytes: int  # With the cache entries that it has used.
    stage: str
    peer: str  # Empty for a job, and for a call that has lost its client.


def decode_job(message: Any) -> JobSummary:
    return decode(JobSummary, message, state=JOB_STATES.decode(message.state))


def decode_entry(message: Any) -> CacheEntry:
    return decode(
        CacheEntry, message, method=METHODS.decode(message.method), users=tuple(message.users)
    )


def decode_details(message: Any) -> EntryDetails:
    return EntryDetails(
        decode_entry(message.entry),
        tuple(decode(LevelRanks, level) for level in message.levels),
        tuple(decode(Block, block, rank=optional(block, "rank")) for block in message.blocks),
    )


def decode_model(message: Any) -> PublishedModel:
    parts = tuple(map(decode_model, message.parts))
    grid, variables = decode_grid(message.grid), tuple(message.variables)
    return decode(PublishedModel, message, grid=grid, parts=parts, variables=variables)


def decode_filter(message: Any) -> FilterSummary:
    algorithm = ALGORITHMS.decode(message.algorithm)
    return decode(FilterSummary, message, algorithm=algorithm, grid=decode_grid(message.grid))
