"""Reading JetStream consumers, and naming them."""

import asyncio
import contextlib
import hashlib
from urllib.parse import quote

import msgspec
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.broker.session import Link
from synthorg.errors import Unavailable
from synthorg.messaging.background import wait_for_event

ACK, NAK, IN_PROGRESS = b"+ACK", b"-NAK", b"+WPI"

#: JetStream's `err_code`s.
STREAM_EXISTS, STREAM_MISSING, CONSUMER_MISSING = 10058, 10059, 10014
NO_JETSTREAM = (10039, 10076)

#: The code of the `Unavailable` that `pull` raises when no consumer hears it.
NO_CONSUMER = "no_consumer"

_NOTHING_MORE = ("404", "408")


def escape(text: str, keep: str = "") -> str:
    """Spell text as one subject token, reversibly. Plain names stay as they are."""
    return quote(text, safe=keep).replace(".", "%2E").replace("~", "%7E")


def asset_name(*parts: str) -> str:
    """Name a stream or a consumer. Different parts never give the same name."""
    name = "@".join(escape(part).replace("%", "=") for part in parts)
    # The server makes a folder of this name: it must be short, and unique even where the file
    # system ignores case.
    if len(name) > 150 or any(part != part.lower() for part in parts):
        return f"{name[:150]}+{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return name


async def pull(link: Link, stream: str, consumer: str, batch: int, wait: float = 0) -> list[Msg]:
    """Take up to `batch` messages; with `wait`, stay that long for them.

    nats-py's `fetch` cannot ask without waiting, and gives up on its own clock while the pull
    lives on and captures a message. Here the server ends the pull, and a cancelled one gives back
    what it took.
    """
    taken: list[Msg] = []
    status: dict[str, str] = {}
    ended = asyncio.Event()

    async def collect(message: Msg) -> None:
        if message.reply:
            taken.append(message)
        else:
            status.update(message.headers or {})
        if not message.reply or len(taken) == batch:
            ended.set()

    how = {"expires": max(int(wait * 1e9), 1_000_000)} if wait else {"no_wait": True}
    async with link.call(wait + 5) as client:
        inbox = await client.subscribe(client.new_inbox(), cb=collect)
        try:
            await client.publish(
                f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}",
                msgspec.json.encode({"batch": batch, **how}),
                reply=inbox.subject,
            )
            await ended.wait()
        except asyncio.CancelledError:
            if not wait and client.is_connected:
                await wait_for_event(ended, 1)
            for message in taken:
                await answer(link, message, NAK)
            raise
        finally:
            with contextlib.suppress(*BROKER_ERRORS):
                await inbox.unsubscribe()
    if not taken and status.get("Status") not in _NOTHING_MORE:
        cause = status.get("Description", "it does not answer")
        code = NO_CONSUMER if status.get("Status") == "503" else "broker_unavailable"
        raise Unavailable(f"cannot read consumer {consumer}: {cause}", code=code)
    return taken


async def answer(link: Link, message: Msg, verdict: bytes) -> None:
    """Ack or nak on the present connection. If there is none, the message comes again."""
    with contextlib.suppress(*BROKER_ERRORS):
        await link.connection.client.publish(message.reply, verdict)


def identity(message: Msg) -> str:
    """What a redelivery has in common with the first. Sequences alone restart after a wipe."""
    return f"{message.metadata.sequence.stream}@{message.metadata.timestamp}"


async def streams_for(client: Client, pattern: str) -> list[str]:
    """Name the streams that store some subject of the pattern."""
    reply = await client.request(
        "$JS.API.STREAM.NAMES", msgspec.json.encode({"subject": pattern}), timeout=5
    )
    body = msgspec.json.decode(reply.data)
    if "error" in body:
        raise APIError.from_error(body["error"])
    return list(body.get("streams") or ())
