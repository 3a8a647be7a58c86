"""Merge the layers, validate, and say in one line where a mistake is."""

import functools
import logging
import os
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from synthorg.config import layers
from synthorg.config.addresses import local_url
from synthorg.config.layers import Layer
from synthorg.config.model import Settings
from synthorg.config.near_misses import find_near_misses
from synthorg.config.routing import RoutingRules, RoutingSettings
from synthorg.config.section import all_keys
from synthorg.config.variables import Unresolved
from synthorg.config.yamlfiles import KeyPath
from synthorg.errors import ConfigError, did_you_mean
from synthorg.logs import printable

log = logging.getLogger("synthorg.config")

M = TypeVar("M", bound=BaseModel)
Purpose = Literal["server", "worker", "app", "client", "store"]

_CLIENT = ("api_url", "token", "ca_file")
#: The keys that each kind of process reads. The server reads them all.
_KEYS_USED = {
    "client": _CLIENT,
    "app": (*_CLIENT, "communication"),
    "worker": (*_CLIENT, "communication", "worker", "log"),
    "store": ("database_url", "server.data_dir"),
}
_EMBEDDED_BROKER = [("communication", "message_bus", "nats", k) for k in ("port", "server_binary")]


def load_settings(
    file: Path | None = None,
    flags: Mapping[str, object] | None = None,
    *,
    purpose: Purpose = "server",
) -> Settings:
    """Read the settings from flags, the environment, `.env` and the settings file.

    Parameters
    ----------
    file
        The settings file. Without it: `$SYNTHORG_CONFIG`, `synthorg.yaml` or `synthorg.yml`.
    flags
        Values that win over all others, by dotted keys.
    purpose
        What reads them. A `${VARIABLE}` may be unset in a setting that it does not use, and
        that part of the settings then keeps its defaults.

    Raises
    ------
    ConfigError
        If a value is wrong or a variable is unset. The message names the source and the key.

    Examples
    --------
    >>> load_settings(flags={"server.port": 8080}).api_url
    'http://127.0.0.1:8080'
    """
    stack = [
        layers.from_variables(str(layers.DOTENV), layers.read_dotenv()),
        layers.from_variables("the environment", os.environ),
        layers.from_flags(flags or {}),
    ]
    if (path := layers.settings_file(file)) is not None:
        stack.insert(0, layers.from_yaml(path))
    merged = _merged(stack)
    follows_server = merged.get("api_url") is None
    used = _KEYS_USED.get(purpose, tuple(Settings.model_fields))
    if follows_server and "api_url" in used:
        used += ("server.host", "server.port")
    has_tls = False
    for key, _ in list(_unresolved(merged)):
        has_tls |= key[:2] == ("server", "tls")
        if purpose != "server" and (unused := _unused_part(key, used)):
            merged = _without(merged, unused)

    settings = _validate(Settings, stack, merged)
    if follows_server and (server := settings.server).port:
        url = local_url(server.host, server.port, has_tls=has_tls or bool(server.tls.cert_file))
        settings = settings.model_copy(update={"api_url": url})
        settings.model_fields_set.discard("api_url")
    if purpose in ("app", "client", "store"):
        warn_of_near_misses(file, settings)
    return settings


def warn_of_near_misses(file: Path | None, settings: Settings) -> None:
    """Log each near miss, once in a process. Servers and workers first set up their logs."""
    for warning in find_near_misses(file, settings):
        _warn_once(warning)


@functools.cache
def _warn_once(warning: str) -> None:
    log.warning("%s", printable(warning))


def load_rules(routing: RoutingSettings) -> RoutingRules:
    """Return the routing rules in force: those of `rules_path` if it is set."""
    if routing.rules_path is None:
        return routing
    if extra := sorted(routing.model_fields_set - {"rules_path"}):
        raise ConfigError(
            f"routing.{extra[0]} is set beside routing.rules_path; move it to {routing.rules_path}"
        )
    return _validate(RoutingRules, [layers.from_yaml(routing.rules_path)])


def _merged(stack: Sequence[Layer]) -> dict[str, Any]:
    return functools.reduce(layers.merge, (layer.values for layer in stack), {})


def _unresolved(value: object, at: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    if isinstance(value, Unresolved):
        yield at, value.problem
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _unresolved(item, (*at, str(key)))


def _unused_part(path: KeyPath, used: Sequence[str]) -> KeyPath | None:
    """Return the largest section around `path` that holds no used key. Its keys go together."""
    keys = [tuple(key.split(".")) for key in used]
    for length in range(1, len(path) + 1):
        part = path[:length]
        if part in _EMBEDDED_BROKER or all(key[:length] != part[: len(key)] for key in keys):
            return part
    return None


def _without(values: dict[str, Any], path: KeyPath) -> dict[str, Any]:
    if len(path) == 1:
        return {key: value for key, value in values.items() if key != path[0]}
    inner = values.get(path[0])
    return values | {path[0]: _without(inner, path[1:])} if isinstance(inner, dict) else values


def _validate(model: type[M], stack: Sequence[Layer], merged: dict[str, Any] | None = None) -> M:
    merged = _merged(stack) if merged is None else merged
    for path, problem in _unresolved(merged):
        raise _mistake(stack, path, problem)
    try:
        return model.model_validate(merged)
    except ValidationError as error:
        # A misspelt key often causes the other errors.
        first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    path = tuple(str(part) for part in first["loc"] if part != "[key]")
    if first["type"] == "extra_forbidden":
        problem = "unknown key" + _suggest(model, path)
    elif first["type"] in ("model_type", "dict_type"):
        problem = "expected keys and values beneath it"
    else:
        problem = first["msg"].removeprefix("Value error, ")
    raise _mistake(stack, path, problem)


def _mistake(stack: Sequence[Layer], path: KeyPath, problem: str) -> ConfigError:
    layer = next((layer for layer in reversed(stack) if layer.contains(path)), stack[0])
    key = ".".join(path)
    # In `{token:secret}`, YAML takes the value for a part of the key.
    if problem.startswith("unknown key") and (found := re.search("[:= ]", key)):
        key, problem = key[: found.start()], "expected `key: value`, with a space after the colon"
    location = f"{layer.location(path)}: {key}" if path else "settings"
    return ConfigError(f"{location}: {problem}")


def _suggest(root: type[BaseModel], path: KeyPath) -> str:
    model: Any = root
    for key in path[:-1]:
        fields = getattr(model, "model_fields", None)
        model = fields[key].annotation if fields else typing.get_args(model)[-1]
    known = list(getattr(model, "model_fields", ()))
    if "." in path[-1]:
        return "; write each part of it on its own line, indented beneath the one before"
    hint = did_you_mean(path[-1], known)
    if not hint and (elsewhere := [key for key in all_keys(root) if key[-1] == path[-1]]):
        nearest = max(elsewhere, key=lambda key: (len(set(key) & set(path)), -len(key)))
        hint = f"; did you mean {'.'.join(nearest)!r}?"
    return hint or f"; expected one of {', '.join(known)}"
