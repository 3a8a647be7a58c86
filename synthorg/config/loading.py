"""Merge the layers, validate, and say in one line where a mistake is."""

import os
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from synthorg.config import layers
from synthorg.config.layers import KeyPath, Layer
from synthorg.config.model import Settings
from synthorg.config.routing import RoutingRules, RoutingSettings
from synthorg.errors import ConfigError, did_you_mean

M = TypeVar("M", bound=BaseModel)


def load_settings(file: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Read the settings. `flags` has dotted keys, such as `server.port`.

    The file is `file`, else `$SYNTHORG_CONFIG`, else `synthorg.yaml` if there is one.
    """
    stack = [
        layers.from_dotenv(Path(".env")),
        layers.from_environment(),
        layers.from_flags(flags or {}),
    ]
    if file is None and os.environ.get("SYNTHORG_CONFIG"):
        file = Path(os.environ["SYNTHORG_CONFIG"])
    if file is not None or Path("synthorg.yaml").exists():
        stack.insert(0, layers.from_yaml(file or Path("synthorg.yaml")))
    return _validate(Settings, stack)


def load_rules(routing: RoutingSettings) -> RoutingRules:
    """Return the routing rules in force: those of `rules_path` if it is set."""
    if routing.rules_path is None:
        return routing
    if extra := sorted(routing.model_fields_set - {"rules_path"}):
        raise ConfigError(
            f"routing.{extra[0]} is set beside routing.rules_path; move it to {routing.rules_path}"
        )
    return _validate(RoutingRules, [layers.from_yaml(routing.rules_path)])


def _validate(model: type[M], stack: Sequence[Layer]) -> M:
    merged: dict[str, Any] = {}
    for layer in stack:
        merged = _merge(merged, layer.values)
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
    layer = next((layer for layer in reversed(stack) if layer.contains(path)), stack[0])
    location = f"{layer.location(path)}: {'.'.join(path)}" if path else "settings"
    raise ConfigError(f"{location}: {problem}")


def _merge(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in override.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merge(merged[key], value) if both else value
    return merged


def _suggest(model: Any, path: KeyPath) -> str:
    for key in path[:-1]:
        fields = getattr(model, "model_fields", None)
        model = fields[key].annotation if fields else typing.get_args(model)[-1]
    known = list(getattr(model, "model_fields", ()))
    return did_you_mean(path[-1], known) or f"; expected one of {', '.join(known)}"
