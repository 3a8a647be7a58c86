"""`synthorg task`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

from cyclopts import App

from synthorg.cli import output
from synthorg.cli.options import ApiUrl, Count, Duration, Json, Limit, Priority, Yes, connect
from synthorg.cli.submit import submit
from synthorg.client import Client
from synthorg.errors import ConfigError, Conflict, NotFound
from synthorg.tasks.record import FINAL, Status
from synthorg.tasks.summaries import TaskSummary
from synthorg.tasks.views import Event, Page, Task

app = App(name="task")
app.command(submit, sort_key=0)

_LONGEST_VALUE = 2000


@app.command(sort_key=1)
def get(task_id: str, /, *, json: Json = False, api_url: ApiUrl = None) -> None:
    """Show a task: its input, its result or error, and what it is waiting on.

    Parameters
    ----------
    task_id
        The task's id.
    """
    task = connect(api_url).get(task_id)
    if json:
        return output.print_json(task)
    output.print_fields(_fields(task))
    if task.error and task.error.traceback:
        output.print_block(task.error.traceback)
    return None


def _fields(task: Task) -> dict[str, object]:
    def value(data: object) -> str:
        return output.shorten(output.as_json(data), _LONGEST_VALUE)

    took = None
    if task.started_at and task.finished_at:
        took = output.duration((task.finished_at - task.started_at).total_seconds())
    key = task.concurrency_key
    return {
        "id": task.id,
        "name": task.name,
        "status": output.coloured(task.status),
        "waiting on": task.waiting_on,
        "progress": _progress(task),
        "args": value(task.args) if task.args else None,
        "kwargs": value(task.kwargs) if task.kwargs else None,
        "result": value(task.result) if task.status == "completed" else None,
        "reason": task.reason,
        "error": task.error and f"{task.error.type}: {output.shorten(task.error.message, 500)}",
        "attempt": f"{task.attempt} of {task.max_attempts}",
        "route": f"queue {task.queue}, tier {task.tier}, priority {task.priority}",
        "timeout": task.timeout and f"{task.timeout:g} s",
        "tenant": task.tenant,
        "idempotency key": task.idempotency_key,
        "concurrency key": key and f"{key} (limit {task.concurrency_limit})",
        "tokens expected": task.tokens or None,
        "tokens used": task.tokens_used,
        "depends on": output.shorten(" ".join(task.depends_on), _LONGEST_VALUE) or None,
        "parent": task.parent_id,
        "metadata": value(task.metadata) if task.metadata else None,
        "worker": task.worker_id,
        "created": output.local_time(task.created_at),
        "due": None if task.status in (*FINAL, "running") else output.local_time(task.run_at),
        "started": output.local_time(task.started_at),
        "finished": output.local_time(task.finished_at),
        "took": took,
    }


def _progress(task: Task) -> str | None:
    if task.progress is None or task.status == "completed":
        return None
    fraction = task.progress.fraction
    parts = (None if fraction is None else f"{fraction:.0%}", task.progress.message)
    return " ".join(filter(None, parts)) or None


def _summary(task: Task | TaskSummary) -> str | None:
    if isinstance(task, TaskSummary):
        return task.error or task.waiting_on or task.arguments
    if task.status == "completed":
        return output.as_json(task.result)
    if task.status == "failed" and task.error:
        return f"{task.error.type}: {task.error.message}"
    return task.waiting_on or _progress(task)


@app.command(name="list", sort_key=2)
def list_tasks(
    *,
    status: Status | None = None,
    queue: str | None = None,
    name: str | None = None,
    tenant: str | None = None,
    parent_id: str | None = None,
    search: str | None = None,
    limit: Limit = 30,
    json: Json = False,
    api_url: ApiUrl = None,
) -> None:
    """List tasks, newest first.

    Parameters
    ----------
    status
        Only tasks in this status.
    queue
        Only tasks in this queue.
    name
        Only tasks of this handler.
    tenant
        Only this tenant's tasks.
    parent_id
        Only the children of this task.
    search
        Only tasks with this text in their id, name, key, arguments, metadata or error.
    """
    filters = {"status": status, "queue": queue, "name": name, "tenant": tenant}
    client = connect(api_url)
    fetch: Any = partial(client.search, q=search) if search else client.tasks
    page: Page[Task | TaskSummary] = output.collect(fetch, limit, parent_id=parent_id, **filters)
    if json:
        return output.print_json(page)
    filtered = search or parent_id or any(filters.values())
    output.print_table(
        ("id", "name", "status", "created", "detail"),
        (
            (
                task.id,
                task.name,
                output.coloured(task.status),
                output.ago(task.created_at),
                _summary(task),
            )
            for task in page.items
        ),
        empty="No task matches." if filtered else "No tasks yet. Try `synthorg task submit`.",
    )
    return output.note_more(page)


@app.command(sort_key=3)
def events(
    task_id: str | None = None, /, *, limit: Limit = 200, json: Json = False, api_url: ApiUrl = None
) -> None:
    """Show a task's history, or without an id follow all tasks live.

    Parameters
    ----------
    task_id
        The task's id.
    """
    client = connect(api_url)
    if task_id is None:
        return _follow(client, json)
    page = output.collect(client.events, limit, task_id=task_id)
    if json:
        return output.print_json(page)
    output.print_table(
        ("time", "event", "status", "attempt", "worker", "detail"),
        (
            (_time(e), e.type, output.coloured(e.status), e.attempt, e.worker_id, _detail(e))
            for e in reversed(page.items)
        ),
        empty="This task has no history.",
    )
    return output.note_more(page)


def _follow(client: Client, json: bool) -> None:
    for event in client.follow_events():
        line = f"{_time(event)}  {event.task_id}  {event.type}  {_detail(event)[:200]}"
        output.say(output.as_json(event) if json else line.rstrip())


def _time(event: Event) -> str:
    return event.at.astimezone().strftime("%b %d %H:%M:%S.%f")[:-3]


def _detail(event: Event) -> str:
    if not isinstance(event.detail, dict):
        return "" if event.detail is None else output.as_json(event.detail)
    parts = []
    for key, value in event.detail.items():
        if key == "error" and isinstance(value, dict):
            parts.append(f"{value.get('type')}: {value.get('message')}")
        elif value is not None:
            parts.append(f"{key}={value if isinstance(value, str) else output.as_json(value)}")
    return " ".join(parts)


@app.command(sort_key=4)
def steps(task_id: str, /, *, json: Json = False, api_url: ApiUrl = None) -> None:
    """Show the durable steps that a task has finished.

    Parameters
    ----------
    task_id
        The task's id.
    """
    client = connect(api_url)
    page = output.collect(lambda limit, cursor: client.steps(task_id, cursor=cursor))
    if json:
        return output.print_json(page)
    rows = ((step.name, output.as_json(step.result)) for step in page.items)
    return output.print_table(("step", "result"), rows, empty="This task has stored no steps.")


@app.command(sort_key=4)
def graph(task_id: str, /, *, json: Json = False, api_url: ApiUrl = None) -> None:
    """Show the nearest tasks that a task depends on, and that depend on it.

    Parameters
    ----------
    task_id
        The task's id.
    """
    found = connect(api_url).graph(task_id)
    if json:
        return output.print_json(found)
    rows = ((t.id, t.name, output.coloured(t.status), " ".join(t.depends_on)) for t in found.tasks)
    output.print_table(("id", "name", "status", "depends on"), rows, empty="No tasks.")
    return output.note("There are more beyond these.") if found.truncated else None


@app.command(sort_key=5)
def update(
    task_id: str,
    /,
    *,
    priority: Priority | None = None,
    delay: Duration = None,
    run_at: str | None = None,
    max_attempts: Count = None,
    timeout: Duration = None,
    api_url: ApiUrl = None,
) -> None:
    """Change the options of a task that is not running.

    Parameters
    ----------
    task_id
        The task's id.
    priority
        Its new priority.
    delay
        Start no sooner than this long from now, such as 90 (seconds) or 5m; 0 means now.
    run_at
        Start no sooner than this time, such as 2031-05-01T09:00:00Z.
    max_attempts
        How many runs it may start.
    timeout
        How long one attempt may take, such as 90 (seconds) or 5m.
    """
    timing = {"delay": delay, "run_at": run_at, "timeout": timeout}
    flags = {"priority": priority, "max_attempts": max_attempts, **timing}
    changes: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    if not changes:
        raise ConfigError("give something to change, such as --priority high or --delay 0")
    output.say(f"Changed {task_id}; it is {connect(api_url).update(task_id, **changes).status}.")


@app.command(sort_key=6)
def cancel(
    *task_ids: str,
    all: bool = False,
    status: Literal["waiting", "queued", "running", "retrying"] | None = None,
    queue: str | None = None,
    name: str | None = None,
    tenant: str | None = None,
    search: str | None = None,
    yes: Yes = False,
    api_url: ApiUrl = None,
) -> int:
    """Cancel tasks by id, or all that match and are not final.

    Parameters
    ----------
    task_ids
        The tasks' ids.
    all
        Every task that is not final.
    status
        Those in this status.
    queue
        Those in this queue.
    name
        Those of this handler.
    tenant
        Those of this tenant.
    search
        Those with this text in their id, name, key, arguments, metadata or error.
    """
    flags = {"status": status, "queue": queue, "name": name, "tenant": tenant, "q": search}
    filters: Any = {key: value for key, value in flags.items() if value is not None}
    if bool(task_ids) == bool(all or filters):
        raise ConfigError("give either task ids, or --all or a filter such as --queue")
    client = connect(api_url)
    if task_ids:
        return _apply_to_each(task_ids, client.cancel, "Cancelled")
    output.confirm(f"Cancel every unfinished task{' that matches' if filters else ''}?", yes)
    output.say(f"Cancelled {output.count(client.cancel_many(filter=filters), 'task')}.")
    return 0


@app.command(sort_key=7)
def delete(task_id: str, /, *more: str, api_url: ApiUrl = None) -> int:
    """Delete final tasks, with their history.

    Parameters
    ----------
    task_id
        A task's id.
    more
        More ids.
    """
    return _apply_to_each((task_id, *more), connect(api_url).delete, "Deleted")


def _apply_to_each(ids: Iterable[str], action: Callable[[str], object], done: str) -> int:
    code = 0
    for task_id in ids:
        try:
            action(task_id)
        except (Conflict, NotFound) as error:
            output.note(f"error: {error}")
            code = 1
        else:
            output.say(f"{done} {task_id}.")
    return code
