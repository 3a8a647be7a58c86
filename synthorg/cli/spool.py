"""`synthorg spool`: what a producer on this machine has kept on disk."""

import contextlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

from synthorg.cli.options import Json, Limit, Yes
from synthorg.cli.output import ago, confirm, count, print_json, print_table, say
from synthorg.errors import ConfigError, NotFound, did_you_mean
from synthorg.spool import Spool, StoredEvent

app = App(name="spool")

File = Annotated[
    Path | None,
    Parameter(
        name=("--spool", "--file"),
        help="The spool's file, if communication.spool.file_path does not name it.",
    ),
]
Destination = Annotated[
    str | None, Parameter(help="Only this one: `tasks`, or a transport such as `nats:SYNTHORG`.")
]


@app.command(name="list", sort_key=0)
def list_events(
    *,
    file: File = None,
    destination: Destination = None,
    dead: bool = False,
    limit: Limit = 50,
    json: Json = False,
) -> None:
    """List the dead letters, then the waiting events, oldest first.

    Parameters
    ----------
    dead
        Only the dead letters.
    """
    with _open_spool(file, destination) as spool:
        counts = [each for each in spool.counts() if destination in (None, each.destination)]
        items = [
            _describe(event, state)
            for state in (["dead"] if dead else ["dead", "waiting"])
            for event in spool.events(destination, dead=state == "dead", limit=min(limit, 2**62))
        ]
    if json:
        print_json({"items": items, "destinations": counts})
        return
    totals = [(each.destination, each.waiting, each.dead, each.dropped) for each in counts]
    print_table(("destination", "waiting", "dead", "dropped"), totals, empty="The spool is empty.")
    if items:
        print()
        rows = [
            (e["id"], e["state"], e["destination"], e["label"], ago(e["created_at"]), e["error"])
            for e in items
        ]
        print_table(("id", "state", "destination", "label", "spooled", "error"), rows, empty="")


@app.command(sort_key=1)
def replay(
    *ids: str, file: File = None, destination: Destination = None, all: bool = False
) -> None:
    """Put dead letters at the end of their backlogs, for their producer to send again.

    Parameters
    ----------
    ids
        The dead letters' ids.
    all
        Every dead letter.
    """
    _check_choice(ids, all)
    with _open_spool(file, destination) as spool:
        done = _apply(spool.replay, ids, destination, "dead letter")
    say(f"Replayed {done}. The spool's producer sends them when it next drains.")


@app.command(sort_key=2)
def purge(
    *ids: str,
    file: File = None,
    destination: Destination = None,
    all: bool = False,
    waiting: bool = False,
    yes: Yes = False,
) -> None:
    """Delete dead letters for good.

    Parameters
    ----------
    ids
        Their ids.
    all
        Every one of them.
    waiting
        Delete events that are still waiting to be sent, instead of dead letters.
    """
    _check_choice(ids, all)
    noun = "waiting event" if waiting else "dead letter"
    with _open_spool(file, destination) as spool:
        if all:
            confirm(f"Delete every {noun} in {spool.path}?", yes)
        done = _apply(partial(spool.purge, dead=not waiting), ids, destination, noun)
    say(f"Purged {done}.")


@contextlib.contextmanager
def _open_spool(file: Path | None, destination: str | None) -> Iterator[Spool]:
    if file is None:
        from synthorg.config import load_settings

        file = load_settings(purpose="app").communication.spool.file_path
    if file is None:
        raise ConfigError("name the spool with --spool FILE, or set communication.spool.file_path")
    with contextlib.closing(Spool(file)) as spool:
        # Opening it would create it, and a misspelt name would pass for an empty spool.
        if not spool.path.exists():
            raise NotFound(f"there is no spool at {spool.path}")
        known = [each.destination for each in spool.counts()]
        if destination is not None and destination not in known:
            hint = did_you_mean(destination, known)
            raise NotFound(f"the spool has no destination {destination!r}{hint}")
        yield spool


def _check_choice(ids: tuple[str, ...], everything: bool) -> None:
    if bool(ids) == everything:
        raise ConfigError("give either ids or --all")


def _apply(
    action: Callable[[tuple[str, ...] | None, str | None], list[str]],
    ids: tuple[str, ...],
    destination: str | None,
    noun: str,
) -> str:
    done = action(ids or None, destination)
    if missing := sorted(set(ids) - set(done)):
        rest = f"; the other {len(done)} went through" if done else ""
        raise NotFound(f"no {noun} has the id {', '.join(missing)}{rest}")
    return count(len(done), noun)


def _describe(event: StoredEvent, state: str) -> dict[str, Any]:
    return {
        "id": event.id,
        "state": state,
        "destination": event.destination,
        "label": event.label,
        "bytes": len(event.body),
        "created_at": datetime.fromtimestamp(event.created_at, UTC),
        "refusals": event.refusals,
        "error": event.error,
    }
