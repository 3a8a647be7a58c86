"""The ways in which a run can end, and how an exception becomes one of them."""

import traceback
from pathlib import Path
from types import TracebackType
from typing import Literal

from msgspec import Raw, Struct

from synthorg.errors import PermanentError, Retry
from synthorg.tasks.errors import with_replay_advice
from synthorg.tasks.protocol import MAX_ERROR_CHARACTERS, Transition
from synthorg.tasks.submission import MAX_SECONDS
from synthorg.tasks.views import ErrorInfo

#: Why a run was told to stop.
StopReason = Literal["timeout", "cancelled", "revoked", "shutdown"]

_OWN_FOLDER = str(Path(__file__).parent)
_MIDDLEWARE_FILE = str(Path(__file__).with_name("middleware.py"))


class Completed(Struct, tag=True):
    result: Raw


class Failed(Struct, tag=True):
    error: ErrorInfo
    reason: str | None = None
    permanent: bool = False
    retry_after: float | None = None


class HandedBack(Struct, tag=True):
    """The run was stopped through no fault of its own."""


Outcome = Completed | Failed | HandedBack


def transition(outcome: Outcome, task_id: str, worker_id: str, lease: str) -> Transition:
    if isinstance(outcome, Completed):
        return Transition("completed", worker_id, lease, task_id, result=outcome.result)
    if isinstance(outcome, HandedBack):
        return Transition("queued", worker_id, lease, task_id)
    return Transition(
        "failed",
        worker_id,
        lease,
        task_id,
        error=outcome.error,
        reason=outcome.reason,
        permanent=outcome.permanent,
        retry_after=outcome.retry_after,
    )


def stopped(reason: StopReason, timeout: float | None) -> Outcome:
    """What a run that was told to stop returns may be unfinished, so it never counts."""
    if reason == "timeout":
        message = f"the run passed its timeout of {timeout or 0:g} s"
        return Failed(ErrorInfo("TimeoutError", message), "timeout")
    return HandedBack()


def invalid_value(kind: str, reason: str, error: BaseException | str) -> Failed:
    """Arguments or a result that another attempt would not mend."""
    return Failed(ErrorInfo(kind, _storable(_text_of(error))), reason, permanent=True)


def classify(error: BaseException) -> Failed:
    cause = error
    # A task group wraps what its tasks raise.
    while isinstance(cause, BaseExceptionGroup):
        steering = cause.subgroup(PermanentError) or cause.subgroup(Retry)
        if steering is None:
            break
        cause = steering.exceptions[0]
    message = with_replay_advice(_text_of(cause), error)
    info = ErrorInfo(_storable(type(cause).__name__), _storable(message), _trace(error))
    if isinstance(cause, PermanentError):
        return Failed(info, permanent=True)
    after = getattr(cause, "after", None) if isinstance(cause, Retry) else None
    valid = isinstance(after, int | float) and after >= 0
    return Failed(info, retry_after=float(min(after or 0, MAX_SECONDS)) if valid else None)


def traceback_to_log(outcome: Failed, error: BaseException | None) -> dict[str, object]:
    """Return a log call's arguments. From an isolated process, there is only the text."""
    if outcome.error.traceback is None or outcome.error.type == Retry.__name__:
        return {}
    if error is None:
        return {"exception": outcome.error.traceback.rstrip()}
    return {"exc_info": (type(error), error, _users_frames(error))}


def _users_frames(error: BaseException) -> TracebackType | None:
    """Leave out the frames that lead to the handler, and those between it and its middleware."""
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith(_OWN_FOLDER):
        frames = frames.tb_next
    kept = []
    while frames is not None:
        if frames.tb_frame.f_code.co_filename != _MIDDLEWARE_FILE:
            kept.append(frames)
        frames = frames.tb_next
    for each in reversed(kept):
        frames = TracebackType(frames, each.tb_frame, each.tb_lasti, each.tb_lineno)
    return frames


def _text_of(error: object) -> str:
    try:
        return str(error)
    except BaseException as failure:
        return f"(the exception's __str__ raised {type(failure).__name__})"


def _trace(error: BaseException) -> str | None:
    try:
        frames = _users_frames(error)
        return _storable("".join(traceback.format_exception(type(error), error, frames)))
    except BaseException:
        return None


def _storable(text: str) -> str:
    """Spell out what is not Unicode, and cut out the middle of what is too long."""
    text = str.encode(text, errors="backslashreplace").decode()
    if len(text) <= MAX_ERROR_CHARACTERS:
        return text
    half = MAX_ERROR_CHARACTERS // 2 - 50
    return f"{text[:half]}\n... {len(text) - 2 * half:,} characters left out ...\n{text[-half:]}"
