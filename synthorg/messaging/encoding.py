"""Payloads as bytes. Every back end serialises, so that swapping one changes nothing."""

from typing import Any

import msgspec

from synthorg.errors import InvalidRequest, TooLarge

#: NATS takes 1 MiB with headers; the rest is left for the headers that SynthOrg adds.
MAX_BYTES = 1024 * 1024 - 4096

#: What decoding raises for bytes that are not a message.
MALFORMED = (msgspec.DecodeError, ValueError, TypeError, RecursionError)


def _encode_model(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    raise TypeError(f"{type(value).__name__} cannot be serialised")


JSON = msgspec.json.Encoder(enc_hook=_encode_model)
MSGPACK = msgspec.msgpack.Encoder(enc_hook=_encode_model)


def encode(
    value: object, encoder: msgspec.json.Encoder | msgspec.msgpack.Encoder, header_size: int = 0
) -> bytes:
    """Serialise `value`, which must fit into a message with `header_size` bytes of headers."""
    try:
        data = encoder.encode(value)
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.EncodeError) as error:
        raise InvalidRequest(f"cannot send this payload: {error}", field="payload") from None
    if len(data) + header_size > MAX_BYTES:
        raise TooLarge(
            f"the message takes {len(data) + header_size:,} bytes, and the limit is {MAX_BYTES:,}; "
            "store the data elsewhere and send a reference",
            field="payload",
        )
    return data
