"""Settings for each messaging back end, and scripts that run in processes of their own."""

import asyncio
import contextlib
import json
import os
import sys
import textwrap

from synthorg.config import Settings
from tests.support.broker import free_port

NO_SERVER = f"http://127.0.0.1:{free_port()}"
PRELUDE = """
import asyncio, json, os, sys
from synthorg.config import Settings
from synthorg.messaging import *
settings = Settings.model_validate_json(sys.argv[1])
def say(value): print(json.dumps(value), flush=True)
"""


def merged(under, over):
    both = {k for k, v in over.items() if isinstance(v, dict) and isinstance(under.get(k), dict)}
    return under | over | {key: merged(under[key], over[key]) for key in both}


class Backend:
    """One deployment, with a prefix of its own. `kind` is a transport's type."""

    def __init__(self, kind, url=None, prefix=None):
        self.kind = kind
        nats = {
            "url": url,
            "stream_name_prefix": prefix or f"T{os.urandom(4).hex()}",
            "reconnect_time_wait_seconds": 0.05,
        }
        self.communication = {
            "message_bus": {"backend": "nats" if kind == "nats" else "internal", "nats": nats},
            "transport": {"type": kind, "confirm_timeout_seconds": 10},
        }
        if kind == "zmq":
            self.communication["transport"]["zmq"] = {
                "publish_url": f"tcp://127.0.0.1:{free_port()}",
                "subscribe_url": f"tcp://127.0.0.1:{free_port()}",
            }

    def document(self, queue=None, **communication):
        communication = merged(self.communication, communication)
        return {"api_url": NO_SERVER, "communication": communication, "queue": queue or {}}

    def settings(self, **changes):
        return Settings.model_validate(self.document(**changes))

    @contextlib.asynccontextmanager
    async def process(self, body, **changes):
        """Run `body` as a coroutine's, with `settings` and `say` at hand."""
        code = f"{PRELUDE}\nasync def main():\n{textwrap.indent(textwrap.dedent(body), '    ')}\n"
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", code + "asyncio.run(main())"),
            json.dumps(self.document(**changes)),
            stdout=asyncio.subprocess.PIPE,
        )
        try:
            yield child
        finally:
            if child.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    child.kill()
            await child.wait()


async def heard(child):
    """Return the next value that a process says."""
    line = await asyncio.wait_for(child.stdout.readline(), 60)
    assert line, "the process ended without a word"
    return json.loads(line)


async def take(subscription, count):
    async with asyncio.timeout(60):
        return [(await anext(subscription)).payload for _ in range(count)]


async def take_until(subscription, last):
    """Return what comes before `last`, which shows that nothing more is on its way."""
    taken = []
    while (payload := (await take(subscription, 1))[0]) != last:
        taken.append(payload)
    return taken


def logged(caplog, text):
    """Return the fields of the log records whose message holds `text`."""
    return [record.fields for record in caplog.records if text in record.getMessage()]
