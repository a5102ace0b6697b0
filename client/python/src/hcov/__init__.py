"""Products, solves, kriging, inversion and Kalman filters with huge covariance matrices.

Q = hcov.Covariance(targets, hcov.kernels.matern(1.5, length=300))
posterior = hcov.krige(Q, sites, values, noise=0.01, variance=True)
"""

from hcov import kernels
from hcov._aggregates import AggregatePosterior, Groups
from hcov._client import Client, connect
from hcov._covariance import Blocks, Coregionalized, Covariance, Eigenmodes
from hcov._design import score_surveys
from hcov._errors import (
    ConflictError,
    DeadlineExceededError,
    Error,
    InternalError,
    InvalidArgumentError,
    NotFoundError,
    NumericalError,
    PermissionDeniedError,
    ResourceExhaustedError,
    ServerWarning,
    UnauthenticatedError,
    UnavailableError,
)
from hcov._explain import Plan, explain
from hcov._filter import Filter, FilterState, fit_filter, run_filter
from hcov._fit import CrossValidation, Fit, FittedParameter, fit
from hcov._grid import Grid
from hcov._inversion import invert
from hcov._jobs import Job, JobResult, detach
from hcov._listings import (
    Block,
    CacheEntry,
    CallSummary,
    EntryDetails,
    FilterSummary,
    JobSummary,
    LevelRanks,
    PublishedModel,
)
from hcov._measurements import Rays, Sites
from hcov._nonlinear import NonlinearPosterior, invert_nonlinear
from hcov._posterior import Posterior, krige, posterior_variance
from hcov._reply import Report
from hcov._survey import Survey
from hcov._variogram import Variogram, variogram
from hcov.kernels import Kernel

__version__ = "0.1.0"

__all__ = [
    "AggregatePosterior",
    "Block",
    "Blocks",
    "CacheEntry",
    "CallSummary",
    "Client",
    "ConflictError",
    "Coregionalized",
    "Covariance",
    "CrossValidation",
    "DeadlineExceededError",
    "Eigenmodes",
    "EntryDetails",
    "Error",
    "Filter",
    "FilterState",
    "FilterSummary",
    "Fit",
    "FittedParameter",
    "Grid",
    "Groups",
    "InternalError",
    "InvalidArgumentError",
    "Job",
    "JobResult",
    "JobSummary",
    "Kernel",
    "LevelRanks",
    "NonlinearPosterior",
    "NotFoundError",
    "NumericalError",
    "PermissionDeniedError",
    "Plan",
    "Posterior",
    "PublishedModel",
    "Rays",
    "Report",
    "ResourceExhaustedError",
    "ServerWarning",
    "Sites",
    "Survey",
    "UnauthenticatedError",
    "UnavailableError",
    "Variogram",
    "connect",
    "detach",
    "explain",
    "fit",
    "fit_filter",
    "invert",
    "invert_nonlinear",
    "kernels",
    "krige",
    "posterior_variance",
    "run_filter",
    "score_surveys",
    "variogram",
]
