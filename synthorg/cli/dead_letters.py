"""`synthorg dlq`."""

import getpass
import sys
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Any

from cyclopts import App, Parameter

from synthorg.cli import output
from synthorg.cli.options import ApiUrl, Json, Limit, Yes, connect
from synthorg.client import Client
from synthorg.errors import ConfigError, InvalidRequest, NotFound, Unavailable
from synthorg.tasks.validation import MAX_BATCH
from synthorg.tasks.views import DeadLetter, ReplaySummary

app = App(name="dlq")

_POLL_SECONDS = 0.5

All = Annotated[bool, Parameter(help="Every dead letter, or every one that matches the filters.")]
Ids = Annotated[str, Parameter(help="Ids of dead letters, or of their tasks.")]


@Parameter(name="*", group="Filters")
@dataclass(kw_only=True)
class Filters:
    """Which dead letters are meant.

    Parameters
    ----------
    reason
        Only those with this reason code.
    name
        Only those of this handler.
    queue
        Only those from this queue.
    """

    reason: str | None = None
    name: str | None = None
    queue: str | None = None


def _filter_values(filters: Filters | None) -> Any:
    criteria = {
        key: value for key, value in vars(filters or Filters()).items() if value is not None
    }
    for key, value in criteria.items():
        # An unset shell variable must not widen a purge to everything.
        if not value:
            raise ConfigError(f"--{key} is empty")
    return criteria


def _error(letter: DeadLetter) -> str:
    return f"{letter.error.type}: {letter.error.message}"


@app.command(name="list", sort_key=0)
def list_letters(
    *,
    filters: Filters | None = None,
    count: bool = False,
    limit: Limit = 30,
    json: Json = False,
    api_url: ApiUrl = None,
) -> None:
    """List dead letters, newest first.

    Parameters
    ----------
    count
        Count them by cause instead.
    """
    client, empty = connect(api_url), "No dead letters."
    if count:
        counts = client.count_dead_letters(**_filter_values(filters))
        if json:
            return output.print_json(counts)
        causes = ((cause.count, cause.reason, cause.name) for cause in counts.causes)
        return output.print_table(("count", "reason", "name"), causes, empty=empty)
    page = output.collect(client.dead_letters, limit, **_filter_values(filters))
    if json:
        return output.print_json(page)
    output.print_table(
        ("task or letter", "name", "reason", "when", "error"),
        (
            (
                each.task_id or each.id,
                each.name,
                each.reason,
                output.ago(each.created_at),
                _error(each),
            )
            for each in page.items
        ),
        empty=empty,
    )
    return output.note_more(page)


@app.command(sort_key=1)
def show(letter_id: str, /, *, json: Json = False, api_url: ApiUrl = None) -> None:
    """Show a dead letter, with its input and its traceback.

    Parameters
    ----------
    letter_id
        Its id, or its task's.
    """
    letter = connect(api_url).dead_letter(letter_id)
    if json:
        return output.print_json(letter)
    truncated = " (cut short)" if letter.truncated else ""
    output.print_fields(
        {
            "id": letter.id,
            "task": letter.task_id,
            "name": letter.name,
            "queue": letter.queue,
            "reason": letter.reason,
            "error": output.shorten(_error(letter), 500),
            "subject": letter.subject,
            "input": output.shorten(output.as_json(letter.input), 2000) + truncated,
            "created": output.local_time(letter.created_at),
        }
    )
    if letter.error.traceback:
        output.print_block(letter.error.traceback)
    return None


def _selected_filter(ids: tuple[str, ...], everything: bool, filters: Filters | None) -> Any:
    criteria: Any = _filter_values(filters)
    if bool(ids) == bool(everything or criteria):
        raise ConfigError("give either ids, or --all or a filter such as --reason")
    return None if ids else criteria


def _user() -> str | None:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return None


def _replay_ids(client: Client, ids: list[str], *, children: bool, **options: Any) -> ReplaySummary:
    """Replay them together, so that the server can put children before their parents."""
    letters, unknown = {}, []
    # Looked up first, since a bulk replay passes over unknown ids in silence.
    for letter_id in ids:
        try:
            letter = client.dead_letter(letter_id)
            letters[letter.id] = letter.task_id
        except (InvalidRequest, NotFound) as error:
            unknown.append(str(error))
    summary, found = ReplaySummary(refused=len(unknown), errors=unknown), list(letters)
    for start in range(0, len(found), MAX_BATCH):
        part = client.replay_many(found[start : start + MAX_BATCH], children=children, **options)
        summary.replayed += part.replayed
        summary.refused += part.refused
        summary.errors += part.errors
    for task_id in () if children else filter(None, letters.values()):
        if client.tasks(parent_id=task_id, status="failed", limit=1).items:
            output.note(f"Task {task_id} has failed children. --children would replay them too.")
    return summary


@app.command(sort_key=2)
def replay(
    *ids: Ids,
    all: All = False,
    filters: Filters | None = None,
    fresh_steps: bool = False,
    children: bool = False,
    yes: Yes = False,
    json: Json = False,
    api_url: ApiUrl = None,
) -> int:
    """Run dead letters again, with fresh attempts.

    Parameters
    ----------
    fresh_steps
        Forget the durable steps that they had finished.
    children
        Replay their failed children too, at any depth.
    """
    criteria, client = _selected_filter(ids, all, filters), connect(api_url)
    options: dict[str, Any] = {"keep_steps": not fresh_steps, "actor": _user()}
    if criteria is not None:
        # A replay loses nothing, so scripts are not asked.
        if sys.stdin.isatty() and (number := client.count_dead_letters(**criteria).count):
            output.confirm(f"Replay {output.count(number, 'dead letter')}?", yes)
        summary = client.replay_many(filter=criteria, children=children, **options)
    else:
        summary = _replay_ids(client, list(dict.fromkeys(ids)), children=children, **options)
    if json:
        output.print_json(summary)
    elif summary.replayed or not summary.refused:
        refused = f"; {summary.refused:,} refused" if summary.refused else ""
        output.say(f"Replayed {output.count(summary.replayed, 'dead letter')}{refused}.")
    for problem in summary.errors:
        output.note(f"error: {problem}")
    return 1 if summary.refused else 0


@app.command(sort_key=3)
def purge(
    *ids: Ids,
    all: All = False,
    filters: Filters | None = None,
    yes: Yes = False,
    json: Json = False,
    api_url: ApiUrl = None,
) -> None:
    """Delete dead letters for good. Their tasks stay, as failed."""
    criteria, client = _selected_filter(ids, all, filters), connect(api_url)
    purged = 0
    if criteria is None:
        found = sorted({client.dead_letter(letter_id).id for letter_id in ids})
        output.confirm(f"Purge {output.count(len(found), 'dead letter')} for good?", yes)
        purged = client.purge(found)
    elif newest := client.dead_letters(limit=1, **criteria).items:
        number = client.count_dead_letters(**criteria).count
        output.confirm(f"Purge {output.count(number, 'dead letter')} for good?", yes)
        # Those that arrive while the question is open have not been agreed to.
        before = newest[0].created_at + timedelta(milliseconds=1)
        purged = client.purge(filter=criteria | {"created_before": before})
    if json:
        return output.print_json({"purged": purged})
    return output.say(f"Purged {output.count(purged, 'dead letter')}.")


@app.command(sort_key=4)
def monitor(*, filters: Filters | None = None, json: Json = False, api_url: ApiUrl = None) -> None:
    """Print new dead letters as they arrive, until Ctrl-C. With --json, one object a line."""
    client, criteria = connect(api_url), _filter_values(filters)
    latest = client.dead_letters(limit=1, **criteria).items
    last_seen = latest[0].created_at if latest else None
    output.note("Watching for dead letters. Ctrl-C stops.")
    unavailable = False
    while True:
        try:
            new_letters = _newer_than(client, last_seen, criteria)
        except Unavailable as error:
            if not unavailable:
                output.note(f"Still watching: {error}")
            unavailable, new_letters = True, []
        else:
            unavailable = False
        for letter in reversed(new_letters):
            last_seen = letter.created_at
            about = (letter.task_id or letter.id, letter.name or "-", letter.reason, _error(letter))
            line = f"{letter.created_at.astimezone():%H:%M:%S}  {'  '.join(about)}"
            output.say(output.as_json(letter) if json else output.shorten(line, 300))
        time.sleep(_POLL_SECONDS)


def _newer_than(client: Client, last_seen: datetime | None, criteria: Any) -> list[DeadLetter]:
    new_letters: list[DeadLetter] = []
    cursor, limit = None, 5
    while True:
        page = client.dead_letters(limit=limit, cursor=cursor, **criteria)
        for letter in page.items:
            # By time, since the last letter seen may have been replayed or purged. Letters of one
            # commit share a time and arrive together.
            if last_seen is not None and letter.created_at <= last_seen:
                return new_letters
            new_letters.append(letter)
        if (cursor := page.next_cursor) is None:
            return new_letters
        limit = 500


@app.command(sort_key=5)
def history(*, limit: Limit = 30, json: Json = False, api_url: ApiUrl = None) -> None:
    """Show who replayed what, newest first."""
    page = output.collect(connect(api_url).replays, limit)
    if json:
        return output.print_json(page)
    output.print_table(
        ("when", "task", "name", "reason", "by"),
        ((output.ago(r.created_at), r.task_id, r.name, r.reason, r.actor) for r in page.items),
        empty="Nothing has been replayed.",
    )
    return output.note_more(page)
