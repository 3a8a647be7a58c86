"""`synthorg schedule`."""

import time
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec
from cyclopts import App
from msgspec import Raw

from synthorg.cli import handler_checks, output
from synthorg.cli.arguments import as_usage_errors, typed_arguments
from synthorg.cli.options import ApiUrl, Duration, Json, NoCheck, TaskFlags, connect
from synthorg.cli.taskfiles import Row
from synthorg.client.target import Entry
from synthorg.errors import ConfigError
from synthorg.serialization.encoding import encode_value
from synthorg.tasks import validation
from synthorg.tasks.cron import oversized_step
from synthorg.tasks.schedules import Schedule, ScheduleSpec, check_schedule

app = App(name="schedule")


def _timing(schedule: Schedule) -> str:
    if schedule.every is not None:
        return f"every {schedule.every:g} s"
    return f"{schedule.cron} ({schedule.timezone})"


@app.command(name="list", sort_key=0)
def list_schedules(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the schedules, with their next and last ticks."""
    page = output.collect(connect(api_url).schedules)
    if json:
        return output.print_json(page)
    output.print_table(
        ("name", "handler", "when", "next", "last", "note"),
        (
            (
                each.name,
                each.task["name"],
                _timing(each),
                output.ago(each.next_times[0] if each.next_times else None),
                output.ago(each.last_tick),
                each.last_error or (each.app and f"declared by {each.app}"),
            )
            for each in page.items
        ),
        empty="No schedules. Add one with `synthorg schedule add`, or `app.schedule(...)`.",
    )
    for each in page.items:
        if each.conflict:
            output.say(f"Conflict in {each.name}: {each.conflict}.")
    return None


@app.command(sort_key=1)
def add(
    name: str,
    handler: str,
    /,
    *args: str,
    kwargs: str | None = None,
    cron: str | None = None,
    every: Duration = None,
    timezone: str = "UTC",
    catch_up: Literal["latest", "all", "none"] = "latest",
    skip_if_running: bool = False,
    flags: TaskFlags | None = None,
    no_check: NoCheck = False,
    json: Json = False,
    api_url: ApiUrl = None,
) -> None:
    """Add or replace a schedule, and show its next times.

    Parameters
    ----------
    name
        The schedule's name.
    handler
        The handler that it runs.
    args
        Positional arguments, each one a JSON value.
    kwargs
        Named arguments, as one JSON object.
    cron
        A cron expression, such as '0 3 * * *' or @daily.
    every
        Or: an interval, such as 90 (seconds) or 5m.
    timezone
        The zone of the cron expression, such as Europe/Paris.
    catch_up
        Which ticks to make up for after downtime.
    skip_if_running
        Skip a tick while the last one's task is not final.
    """
    if (cron is None) == (every is None):
        raise ConfigError("give either --cron or --every")
    positional, named = typed_arguments(args, kwargs)
    timing = {"cron": cron, "every": every, "timezone": timezone}
    rules = {"catch_up": catch_up, "skip_if_running": skip_if_running}
    with as_usage_errors():
        task = {"name": handler, **(flags or TaskFlags()).to_options()}
        spec = validation.decode(encode_value({"task": task, **timing, **rules}, ""), ScheduleSpec)
        spec.task = msgspec.structs.replace(spec.task, args=Raw(positional), kwargs=Raw(named))
        check_schedule(spec, time.time())
    if spec.cron and (problem := oversized_step(spec.cron)):
        output.warn(f"{problem}; for an interval, use --every")
    client = connect(api_url)
    if not no_check:
        handler_checks.check(
            client, [Row("", Entry(name, handler, msgspec.json.encode(spec.task)))]
        )
    schedule = client.put_schedule(name, spec)
    if json:
        return output.print_json(schedule)
    output.say(f"Schedule {name} runs {handler}: {_timing(schedule)}. Next:")
    for moment in schedule.next_times:
        output.say(f"  {moment.astimezone(ZoneInfo(schedule.timezone)):%a %Y-%m-%d %H:%M:%S %Z}")
    if schedule.conflict:
        output.note(f"Conflict: {schedule.conflict}.")
    return None


@app.command(sort_key=2)
def remove(name: str, /, *, api_url: ApiUrl = None) -> None:
    """Remove a schedule. The tasks that it has made stay.

    Parameters
    ----------
    name
        The schedule's name.
    """
    client = connect(api_url)
    removed = client.schedule(name)
    client.delete_schedule(name)
    output.say(f"Removed schedule {name}.")
    if removed.app:
        output.note(f"{removed.app} declares it: remove it there, or a worker may bring it back.")
    elif removed.conflict:
        output.note("The schedule that the code declares under this name takes its place.")
