"""`synthorg init`."""

import os
import sys
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

from synthorg.cli import output
from synthorg.cli.options import Yes
from synthorg.errors import ConfigError, SynthOrgError, did_you_mean


class Backend(NamedTuple):
    title: str
    pros: str
    cons: str
    start: str


#: The first is the default.
BACKENDS = {
    "nats": Backend(
        title="NATS JetStream, embedded in the server",
        pros="workers on any host; a crashed handler harms no server; channels survive restarts",
        cons="more processes, a second port, and more memory",
        start="synthorg dev --app tasks:app",
    ),
    "internal": Backend(
        title="One process, with no broker",
        pros="one process and one port; the least memory; tasks are still stored on disk",
        cons="one host; handlers share the server's process; channels are lost at a restart",
        start="synthorg serve --app tasks:app",
    ),
}


def init(*, bus_backend: str | None = None, yes: Yes = False) -> None:
    """Write a commented synthorg.yaml and a first tasks.py here. Nothing is overwritten.

    Parameters
    ----------
    bus_backend
        nats (the default) or internal.
    """
    if bus_backend is not None and bus_backend not in BACKENDS:
        raise ConfigError(
            f"--bus-backend: {bus_backend!r} is not one of {', '.join(BACKENDS)}"
            + did_you_mean(bus_backend, BACKENDS)
        )
    from synthorg.config.layers import FILE_NAMES

    # A new synthorg.yaml would hide a synthorg.yml.
    settings_file = Path(next(filter(os.path.exists, FILE_NAMES), FILE_NAMES[0]))
    interactive = sys.stdin.isatty() and sys.stdout.isatty() and not output.assume_yes(yes)
    if bus_backend is None and interactive and not settings_file.exists():
        bus_backend = _pick()
    name = bus_backend or next(iter(BACKENDS))

    is_new = _write(settings_file, _template("synthorg.yaml").substitute(backend=name))
    _write(Path("tasks.py"), _template("tasks.py").substitute())
    if not is_new:
        if bus_backend:
            output.say(f"To use {name}, set communication.message_bus.backend in {settings_file}.")
        return
    print(f"\nStart it:\n  {BACKENDS[name].start}")
    print("Then, in another terminal:\n  synthorg task submit add 1 2 --wait")


def _pick() -> str:
    import questionary

    for name, backend in BACKENDS.items():
        print(f"{name}: {backend.title}\n  + {backend.pros}\n  - {backend.cons}\n")
    chosen: str = questionary.select("Which back end?", list(BACKENDS)).unsafe_ask()
    return chosen


def _template(name: str) -> Template:
    return Template((resources.files("synthorg.cli") / "templates" / f"{name}.txt").read_text())


def _write(path: Path, text: str) -> bool:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        output.say(f"Kept {path}, which exists.")
        return False
    except OSError as error:
        raise SynthOrgError(f"cannot write {path}: {error.strerror}") from None
    output.say(f"Wrote {path}.")
    return True
