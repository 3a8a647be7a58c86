"""Every exception that SynthOrg raises or that a handler raises to steer it."""

import difflib
import math
from collections.abc import Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, ClassVar, Never

from synthorg.moved import moved_from


class SynthOrgError(Exception):
    """The root of all SynthOrg exceptions."""


class ConfigError(SynthOrgError):
    """A flag, a setting or an app is wrong. The command line exits with 2."""


class StartupError(SynthOrgError):
    """A process cannot start here and now, as when its port is taken."""


class RequestError(SynthOrgError):
    """A request was not carried out. The server and the client raise the same classes.

    `code` is stable, and `field` names the part of the input at fault, if one is.
    """

    status: ClassVar[int] = 400
    default_code: ClassVar[str] = "bad_request"

    def __init__(self, message: str, *, code: str | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.code = code or self.default_code
        self.field = field


class Unauthorized(RequestError):
    """The token is missing or unknown."""

    status = 401
    default_code = "unauthorized"


class Forbidden(RequestError):
    """The token's role does not allow this."""

    status = 403
    default_code = "forbidden"


class NotFound(RequestError):
    """There is no such task, dead letter or schedule."""

    status = 404
    default_code = "not_found"


class Conflict(RequestError):
    """The request does not fit the present state."""

    status = 409
    default_code = "conflict"


class TooLarge(RequestError):
    """The input is over a stated size."""

    status = 413
    default_code = "too_large"


class InvalidRequest(RequestError):
    """The input is malformed, or a field has a wrong value."""

    status = 422
    default_code = "invalid_request"


class Unavailable(RequestError):
    """The server, its store or the broker cannot be used just now. Trying again is safe."""

    status = 503
    default_code = "unavailable"


class PermanentError(SynthOrgError):
    """Raise this in a handler to fail its task at once, whatever attempts are left."""


class Retry(SynthOrgError):
    """Raise this in a handler to end the attempt and choose the delay before the next one.

    `after` is seconds or a `timedelta`. Without it, the task's backoff applies.
    """

    def __init__(
        self, message: str = "", *, after: float | timedelta | None = None, **unknown: Never
    ) -> None:
        if unknown or isinstance(message, int | float | timedelta):
            given = f"{next(iter(unknown))}=" if unknown else repr(message)
            raise TypeError(
                f"Retry takes a message and a delay, as in Retry(after=30); got {given}"
            )
        if after is not None:
            after = after.total_seconds() if isinstance(after, timedelta) else float(after)
            if not (math.isfinite(after) and after >= 0):
                raise ValueError(f"Retry(after=...) takes seconds, 0 or more; got {after}")
        super().__init__(message or "the handler asked for a retry")
        self.after = after


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest choice, or "" if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word[:200].lower(), by_lower, n=1)
    return f"; did you mean {by_lower[near[0]]!r}?" if near else ""


if not TYPE_CHECKING:
    __all__ = [
        "ConfigError",
        "Conflict",
        "Forbidden",
        "InvalidRequest",
        "NotFound",
        "PermanentError",
        "RequestError",
        "Retry",
        "StartupError",
        "SynthOrgError",
        "TaskCancelled",  # noqa: F822
        "TaskFailed",  # noqa: F822
        "TooLarge",
        "Unauthorized",
        "Unavailable",
        "did_you_mean",
    ]
    __getattr__ = moved_from(__name__)
