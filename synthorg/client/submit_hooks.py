"""What `@app.on_submit` hooks see of a submission, and what they add to it."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import msgspec
from msgspec import Raw

from synthorg.serialization.encoding import encode_value
from synthorg.tasks.validation import MAX_METADATA_BYTES, invalid

_by_key = msgspec.json.Decoder(dict[str, Raw]).decode


class PendingSubmission:
    """A submission that is about to be sent. Only `metadata` may be changed.

    `args` and `kwargs` are copies, as plain JSON values. `options` has those that the caller gave.
    """

    __slots__ = ("_arguments", "_name", "_options", "metadata")

    def __init__(
        self, name: str, arguments: tuple[bytes, bytes], options: Mapping[str, Any], metadata: bytes
    ) -> None:
        self._name = name
        self._arguments = arguments
        self._options = options
        self.metadata: dict[str, Any] = msgspec.json.decode(metadata)

    @property
    def name(self) -> str:
        return self._name

    @property
    def args(self) -> tuple[Any, ...]:
        return tuple(msgspec.json.decode(self._arguments[0]))

    @property
    def kwargs(self) -> Mapping[str, Any]:
        return MappingProxyType(msgspec.json.decode(self._arguments[1]))

    @property
    def options(self) -> Mapping[str, Any]:
        return MappingProxyType(self._options)

    def __repr__(self) -> str:
        return f"<PendingSubmission {self._name}>"


SubmitHook = Callable[[PendingSubmission], object]


def added_metadata(
    hooks: Sequence[SubmitHook],
    name: str,
    arguments: tuple[bytes, bytes],
    options: Mapping[str, Any],
) -> bytes | None:
    """Call the hooks, and return the keys that they set, as a JSON object."""
    given = encode_value(options["metadata"], "metadata") if "metadata" in options else b"{}"
    submission = PendingSubmission(name, arguments, options, given)
    for hook in hooks:
        hook(submission)
    if not isinstance(submission.metadata, Mapping):
        raise invalid("metadata", "an on_submit hook replaced it with what is not a mapping")
    before = _by_key(given)
    after = _by_key(encode_value(submission.metadata, "metadata", limit=MAX_METADATA_BYTES))
    if removed := sorted(before.keys() - after.keys()):
        raise invalid("metadata", f"an on_submit hook may set keys, but it removed {removed[0]!r}")
    added = {key: value for key, value in after.items() if before.get(key) != value}
    if added and "added_metadata" in options:
        added = _by_key(encode_value(options["added_metadata"], "added_metadata")) | added
    return msgspec.json.encode(added) if added else None
