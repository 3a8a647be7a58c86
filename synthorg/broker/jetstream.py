"""JetStream's error codes, and the names of streams and consumers."""

import hashlib
from urllib.parse import quote

import msgspec
from nats.aio.client import Client
from nats.errors import NoRespondersError
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

#: JetStream's `err_code`s.
STREAM_EXISTS, STREAM_MISSING, CONSUMER_MISSING = 10058, 10059, 10014
NO_JETSTREAM = (10039, 10076)


def escape(text: str, keep: str = "") -> str:
    """Spell text as one subject token, reversibly. Plain names stay as they are."""
    return quote(text, safe=keep).replace(".", "%2E").replace("~", "%7E")


def resource_name(*parts: str) -> str:
    """Name a stream or a consumer. Different parts never give the same name."""
    name = "@".join(escape(part).replace("%", "=") for part in parts)
    # The server makes a folder of this name: it must be short, and unique even where the file
    # system ignores case.
    if len(name) > 150 or any(part != part.lower() for part in parts):
        return f"{name[:150]}+{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return name


def is_no_responders(error: Exception) -> bool:
    """Whether nats-py's error means that JetStream did not answer at all."""
    if isinstance(error, ServiceUnavailableError):
        return not error.description
    return isinstance(error, NoRespondersError | NoStreamResponseError)


async def streams_for(client: Client, pattern: str) -> list[str]:
    """Name the streams that store some subject of the pattern."""
    # nats-py's `find_stream_name_by_subject` returns only the first, and a pattern can span many.
    reply = await client.request(
        "$JS.API.STREAM.NAMES", msgspec.json.encode({"subject": pattern}), timeout=5
    )
    body = msgspec.json.decode(reply.data)
    if "error" in body:
        raise APIError.from_error(body["error"])
    return list(body.get("streams") or ())
