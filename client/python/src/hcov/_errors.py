"""What the package raises, and what it warns of."""

import inspect
import warnings


class Error(Exception):
    """The base of every exception that this package raises on purpose."""


class InvalidArgumentError(Error, ValueError):
    """The input breaks a rule. The message gives the field, the value and the rule."""


class NumericalError(Error, ArithmeticError):
    """The system is singular, or beyond double precision. The message gives a remedy."""


class ResourceExhaustedError(Error):
    """The problem is too large for the server's memory or the user's quota."""


class UnavailableError(Error, ConnectionError):
    """The server stayed busy or out of reach for as long as retries may last."""


class DeadlineExceededError(Error, TimeoutError):
    """The client's timeout passed."""


class UnauthenticatedError(Error):
    """The token is missing or wrong."""


class PermissionDeniedError(Error):
    """The model or cache entry is not this user's alone to change."""


class NotFoundError(Error, LookupError):
    """There is no such published model, filter, job, call or cache entry."""


class ConflictError(Error):
    """A filter's name is taken, or a step is not its next; or work was cancelled or cut off."""


class InternalError(Error):
    """A defect in the server, or damage in its store."""


class ServerWarning(UserWarning):
    """Something to know about an answer, such as a tolerance that it could not meet."""


def require(holds: object, message: str) -> None:
    if not holds:
        raise InvalidArgumentError(message)


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in this package or its hosts the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("hcov.", "scipy.", "sklearn.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ServerWarning, stacklevel=level)
