"""What a Celery user types out of habit, and what to write instead."""

from collections.abc import Callable, Mapping
from typing import NoReturn, TypeVar

C = TypeVar("C", bound=type)

_RETRIED = "every exception is retried; raise PermanentError for one that must not be"
_ACKS = "a task whose worker dies is always retried; max_attempts=1 means at most once"
_CURRENT = "call current_task() in the handler for its id, attempt and progress"
_MIDDLEWARE = "put what surrounds each run in an @app.middleware"
_LINK = "use app.chain(first.prepare(...), second.prepare(...))"

#: Arguments of `@app.task` and of `apply_async`.
OPTIONS = {
    "acks_late": _ACKS,
    "autoretry_for": _RETRIED,
    "base": _MIDDLEWARE,
    "bind": _CURRENT,
    "countdown": "write handler.options(delay=...).submit(...)",
    "default_retry_delay": "use backoff=",
    "dont_autoretry_for": _RETRIED,
    "eta": "write handler.options(run_at=...).submit(...)",
    "headers": "write handler.options(metadata=...).submit(...)",
    "ignore_result": "leave it out; results are kept for as long as their tasks",
    "link": _LINK,
    "max_retries": "use max_attempts=, which counts the first run too",
    "rate_limit": "set per_minute on its queue or tier",
    "reject_on_worker_lost": _ACKS,
    "retry_backoff": "use backoff=, which doubles with each retry",
    "retry_backoff_max": "use backoff=, which doubles with each retry",
    "retry_jitter": "leave it out; retries always have jitter",
    "retry_kwargs": "use max_attempts= and backoff=",
    "routing_key": "use queue=",
    "serializer": "leave it out; values are JSON, rebuilt from the handler's annotations",
    "soft_time_limit": "use timeout=",
    "task_id": "write handler.options(id=...).submit(...)",
    "time_limit": 'use timeout=, with isolation="pool" if the run must be killed',
    "track_started": "leave it out; a task that has started has the status running",
}

HANDLER = {
    "AsyncResult": "use handler.handle(task_id)",
    "apply": "call the handler as a function, or use synthorg.testing",
    "apply_async": "use handler.options(delay=..., queue=...).submit(...)",
    "chunks": "use handler.submit_many(...)",
    "delay": "use handler.submit(...)",
    "delay_on_commit": "use transaction.on_commit(lambda: handler.submit(...))",
    "map": "use handler.submit_many(...)",
    "request": _CURRENT,
    "retry": "raise Retry(after=...) in the handler",
    "s": "use handler.prepare(...)",
    "si": "use handler.prepare(...)",
    "signature": "use handler.prepare(...)",
    "starmap": "use handler.submit_many(...)",
    "update_state": "use current_task().progress(...)",
}

PREPARED = {
    "apply_async": "use app.submit_all([prepared])",
    "delay": "use app.submit_all([prepared])",
    "link": _LINK,
    "set": "write handler.options(...).prepare(...)",
}

HANDLE = {
    "failed": 'use handle.get().status == "failed"',
    "forget": "use app.client.delete(handle.id)",
    "info": "use handle.get().progress",
    "ready": "look at handle.get().status",
    "revoke": "use handle.cancel()",
    "state": "use handle.get().status",
    "status": "use handle.get().status",
    "successful": 'use handle.get().status == "completed"',
    "task_id": "use handle.id",
    "traceback": "use handle.get().error",
    "wait": "use handle.result(timeout=...)",
}

APP = {
    "AsyncResult": "use app.client.handle(task_id)",
    "add_periodic_task": "use app.schedule(...)",
    "autodiscover_tasks": "import the modules that define handlers in the app's own module",
    "conf": "settings come from synthorg.yaml and SYNTHORG_ variables",
    "config_from_object": "settings come from synthorg.yaml and SYNTHORG_ variables",
    "control": "app.client has cancel, pause and workers",
    "send_task": "use app.client.submit(name, args, kwargs)",
}


class _Absent:
    # Not `__getattr__`, which would slow every other attribute of the class.
    def __init__(self, message: str) -> None:
        self._message = message

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError(self._message)


def pointing_from(names: Mapping[str, str]) -> Callable[[C], C]:
    """Have a class say what to write instead of each of these attributes, which it lacks."""

    def decorate(cls: C) -> C:
        for name, advice in names.items():
            if not hasattr(cls, name):
                setattr(cls, name, _Absent(f"there is no {name!r} here, as in Celery: {advice}"))
        return cls

    return decorate
