"""`synthorg task submit`."""

import collections
import contextlib
import math
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from synthorg import tracing
from synthorg.cli import handler_checks, output
from synthorg.cli.arguments import as_usage_errors, typed_arguments
from synthorg.cli.options import ApiUrl, Duration, Json, NoCheck, TaskFlags, connect
from synthorg.cli.taskfiles import Row, read_tasks
from synthorg.client import Client
from synthorg.client.entries import Template
from synthorg.client.polling import Poller
from synthorg.client.watcher import poll_blocking
from synthorg.errors import ConfigError, RequestError, SynthOrgError, Unavailable
from synthorg.logs import printable
from synthorg.tasks.errors import TaskCancelled, TaskFailed
from synthorg.tasks.record import FINAL
from synthorg.tasks.submission import parse_one
from synthorg.tasks.views import Task

_BAR_COLUMNS = 38
_Option = Parameter(group="Task options")
_FileOption = Parameter(group="Files")


def submit(
    name: str | None = None,
    /,
    *args: str,
    kwargs: str | None = None,
    wait: bool = False,
    wait_timeout: Duration = None,
    no_check: NoCheck = False,
    json: Json = False,
    api_url: ApiUrl = None,
    file: Annotated[Path | None, _FileOption, Parameter(allow_leading_hyphen=True)] = None,
    encoding: Annotated[str | None, _FileOption] = None,
    delimiter: Annotated[str | None, _FileOption] = None,
    flags: TaskFlags | None = None,
    delay: Annotated[Duration, _Option] = None,
    run_at: Annotated[str | None, _Option] = None,
    depends_on: Annotated[list[str] | None, _Option] = None,
    id: Annotated[str | None, _Option] = None,
    idempotency_key: Annotated[str | None, _Option] = None,
) -> int:
    """Submit one task and print its id, or submit a file of tasks.

    Parameters
    ----------
    name
        The handler's name.
    args
        Positional arguments, each one a JSON value: 3 '"text"' '[1, 2]'.
    kwargs
        Named arguments, as one JSON object.
    wait
        Show progress until the end, and print the result. Exit with 1 unless it completed.
    wait_timeout
        Stop waiting after this long, such as 90 (seconds) or 5m. The task goes on.
    file
        JSON, JSON Lines or CSV; - is standard input. CSV columns are named arguments.
    encoding
        The file's encoding, such as cp1252, if it is not Unicode.
    delimiter
        What separates CSV columns, if the header does not show it.
    delay
        Start no sooner than this long from now, such as 90 (seconds) or 1h30m.
    run_at
        Start no sooner than this time, such as 2031-05-01T09:00:00Z.
    depends_on
        The id of a task that must complete first. Can be repeated.
    id
        The task's id, if you want to choose it.
    idempotency_key
        A second submission with this key gives the first task.
    """
    dependencies = depends_on and [each.strip() for each in ",".join(depends_on).split(",")]
    timing = {"delay": delay, "run_at": run_at, "depends_on": dependencies}
    more = {**timing, "id": id, "idempotency_key": idempotency_key}
    options = (flags or TaskFlags()).to_options() | {k: v for k, v in more.items() if v is not None}
    deadline = None if wait_timeout is None else time.monotonic() + wait_timeout
    wait = wait or deadline is not None

    if file is not None:
        if args or kwargs or id or idempotency_key:
            raise ConfigError("with --file, arguments, ids and idempotency keys go in the file")
        rows = read_tasks(file, name, options, encoding=encoding, delimiter=delimiter)
        client = connect(api_url, retry_seconds=10 if len(rows) > 1000 else 1.5)
        ids = _send(client, rows if no_check else handler_checks.check(client, rows))
        if json:
            output.print_json({"ids": ids})
        else:
            output.say(f"Submitted {output.count(len(ids), 'task')}.")
        return _await_all(client, ids, deadline, quiet=json) if wait else 0

    if name is None:
        raise ConfigError("give a handler's name, as in `task submit add 1 2`, or --file")
    client = connect(api_url)
    with tracing.submitting(name):
        with as_usage_errors():
            arguments = typed_arguments(args, kwargs)
            entry = Template(name, options).fill(arguments)
            parse_one(entry.body)
        if not no_check:
            handler_checks.check(client, [Row("", entry)])
        task_id = client._producer.submit(entry)
    if wait:
        output.note(f"Submitted {task_id}.")
        return _report(_follow(client, task_id, deadline), json)
    if json:
        output.print_json(client.get(task_id))
    else:
        output.say(task_id)
    return 0


def _progress(*columns: BarColumn | MofNCompleteColumn | TaskProgressColumn) -> Progress:
    out = output.console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    parts = (SpinnerColumn(), *columns, TimeElapsedColumn(), label)
    return Progress(*parts, console=out, transient=True, disable=not out.is_terminal)


def _send(client: Client, rows: Sequence[Row]) -> list[str]:
    with _progress(BarColumn(20), MofNCompleteColumn()) as progress:
        bar = progress.add_task("submitting", total=len(rows))
        try:
            return client._producer.submit_many(
                [row.entry for row in rows], lambda sent: progress.update(bar, completed=sent)
            )
        except RequestError as error:
            match = re.match(r"tasks\[(\d+)\](?:\.|: )", str(error))
            if match:
                error.args = (f"{rows[int(match[1])].location}: {str(error)[match.end() :]}",)
            raise


def _next_wait(deadline: float | None, longest: float, state: str) -> float:
    if deadline is not None and time.monotonic() >= deadline:
        raise SynthOrgError(f"stopped waiting, as --wait-timeout says; {state}")
    return longest if deadline is None else max(0.0, min(longest, deadline - time.monotonic()))


def _follow(client: Client, task_id: str, deadline: float | None) -> Task:
    last_line = None
    with _progress(BarColumn(20), TaskProgressColumn()) as progress:
        bar = progress.add_task("submitted", total=None)
        while True:
            seconds = _next_wait(deadline, 0.3, f"task {task_id} is {last_line or 'submitted'}")
            fraction = None
            try:
                task = client.get(task_id, wait=seconds)
            except Unavailable:
                status_line = "out of reach: the API does not answer"
            else:
                if task.status in FINAL:
                    return task
                status_line, fraction = (
                    _status_line(task),
                    task.progress.fraction if task.progress else None,
                )
            width = max(20, progress.console.width - _BAR_COLUMNS)
            progress.update(bar, description=output.shorten(printable(status_line), width))
            if fraction is not None:
                progress.update(bar, total=1, completed=min(fraction, 0.999))
            if progress.disable and status_line != last_line:
                output.note(status_line if fraction is None else f"{status_line} ({fraction:.0%})")
            last_line = status_line


def _status_line(task: Task) -> str:
    attempt = f", attempt {task.attempt} of {task.max_attempts}" if task.attempt > 1 else ""
    detail = task.waiting_on or (task.progress and task.progress.message)
    return f"{task.status}{attempt}" + (f" ({detail})" if detail else "")


def _report(task: Task, json: bool) -> int:
    if json or task.status == "completed":
        output.print_json(task if json else task.result)
    if task.status == "failed":
        raise SynthOrgError(f"{TaskFailed(task)}; see `synthorg task get {task.id}`")
    if task.status == "cancelled":
        raise TaskCancelled(task)
    return 0


def _await_all(client: Client, ids: list[str], deadline: float | None, *, quiet: bool) -> int:
    ended: collections.Counter[str] = collections.Counter()
    # Rows with one idempotency key share a task, which counts once for each of them.
    pending = collections.OrderedDict(collections.Counter(ids))
    poller = Poller(time.monotonic())
    with _progress(BarColumn(20), MofNCompleteColumn()) as progress:
        bar = progress.add_task("running", total=len(ids))
        while pending:
            state = f"{output.count(len(ids) - ended.total(), 'task')} not yet final"
            until = time.monotonic() + _next_wait(deadline, math.inf, state)
            with contextlib.suppress(Unavailable):
                for task_id, outcome in poll_blocking(
                    client._remote, poller, pending, str, awaited=len(pending), deadline=until
                ):
                    ended[outcome.status or "deleted"] += pending.pop(task_id)
            progress.update(bar, completed=ended.total())
    summary = ", ".join(f"{number:,} {status}" for status, number in ended.most_common())
    hint = "; see `synthorg dlq list`" if ended["failed"] else ""
    (output.note if quiet else output.say)(f"{summary}{hint}.")
    return 0 if ended["completed"] == len(ids) else 1
