"""The sources of settings, each read into plain values that know their origin."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dotenv.parser import parse_stream
from pydantic import create_model
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from synthorg.config.model import Settings
from synthorg.config.section import parse_json
from synthorg.config.variables import Unresolved, Variables, expand
from synthorg.config.yamlfiles import KeyPath, read_yaml
from synthorg.errors import ConfigError
from synthorg.textfiles import read_text

FILE_NAMES = ("synthorg.yaml", "synthorg.yml")
DOTENV = Path(".env")
SHORT_FORMS = {
    "synthorg_nats_url": "synthorg_communication__message_bus__nats__url",
    "synthorg_log_level": "synthorg_log__level",
    "synthorg_log_format": "synthorg_log__format",
}
_PREFIX = "synthorg_"
_PATH_ENDINGS = ("_path", "_file", "_dir")


@dataclass(frozen=True)
class Layer:
    """Values from one source. `lines` has the line of each key, if the source is a YAML file."""

    source: str
    values: dict[str, Any]
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def contains(self, path: KeyPath) -> bool:
        node: object = self.values
        for key in path:
            if not isinstance(node, dict):
                return True
            if key not in node:
                return False
            node = node[key]
        return True

    def location(self, path: KeyPath) -> str:
        while path and path not in self.lines:
            path = path[:-1]
        return f"{self.source}, line {self.lines[path]}" if path else self.source


def merge(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in override.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def _nest(path: list[str], value: object) -> dict[str, Any]:
    return {path[0]: _nest(path[1:], value) if path[1:] else value}


def from_flags(flags: Mapping[str, object]) -> Layer:
    """Nest dotted keys. A flag that was not given is None, and left out."""
    values: dict[str, Any] = {}
    for dotted, value in flags.items():
        if value is not None:
            values = merge(values, _nest(dotted.split("."), value))
    return Layer("the command line", values)


def read_dotenv() -> dict[str, str | Unresolved]:
    """Return the variables of `.env`. A line may refer to those above it and to the environment."""
    # People also give this name to a virtual environment's folder.
    text = read_text(DOTENV) if DOTENV.is_file() else ""
    variables: dict[str, str | Unresolved] = {}
    for binding in parse_stream(io.StringIO(text)):
        written = binding.original.string
        has_no_value = binding.error or (binding.value is None and ":" in (binding.key or ""))
        if has_no_value and _PREFIX in written.lower():
            blank_lines = written[: -len(written.lstrip())].count("\n")
            line = binding.original.line + blank_lines
            raise ConfigError(f"{DOTENV}, line {line}: expected NAME=value")
        if binding.key and binding.value is not None:
            bare = re.match(r"[^=]*=\s*'", written) is None
            known = {**os.environ, **variables}
            variables[binding.key] = expand(binding.value, known, bare=bare, empty_parts=True)
    return variables


class _VariableReader(EnvSettingsSource):
    def decode_complex_value(self, field_name: str, field: Any, value: Any) -> Any:
        try:
            return parse_json(value)
        except ValueError:
            if value.lstrip().startswith(("[", "{")):
                raise
            return value


def from_variables(source: str, variables: Variables) -> Layer:
    prefixed = {
        SHORT_FORMS.get(name.lower(), name.lower()): value
        for name, value in variables.items()
        if value and name.lower().startswith(_PREFIX)
    }
    if not prefixed:
        return Layer(source, {})
    fields: dict[str, Any] = {
        name: (info.annotation, None) for name, info in Settings.model_fields.items()
    }
    model = create_model("Variables", __base__=BaseSettings, **fields)
    reader = _VariableReader(model, env_prefix=_PREFIX, env_nested_delimiter="__")
    reader.env_vars = {name: value for name, value in prefixed.items() if isinstance(value, str)}
    try:
        values = reader()
    except SettingsError as error:
        section = str(error).partition('"')[2].partition('"')[0]
        raise ConfigError(
            f"{source}: a list or mapping under SYNTHORG_{section.upper()} is not valid JSON"
        ) from None
    for name, value in prefixed.items():
        path = name.removeprefix(_PREFIX).split("__")
        if isinstance(value, Unresolved) and path[0] in fields:
            values = merge(values, _nest(path, value))
    return Layer(source, values)


def settings_file(named: Path | None = None) -> Path | None:
    """Return the file to read: `named`, else `$SYNTHORG_CONFIG`, else one in this folder."""
    if named is None and os.environ.get("SYNTHORG_CONFIG"):
        named = Path(os.environ["SYNTHORG_CONFIG"])
    return named or next((path for path in map(Path, FILE_NAMES) if path.exists()), None)


def from_yaml(path: Path) -> Layer:
    """Read a YAML file and expand its variables. Its relative paths are relative to its folder."""
    values, lines = read_yaml(path)
    dotenv = read_dotenv()
    # As for settings, an empty variable in the environment does not hide a value in `.env`.
    variables = dotenv | {k: v for k, v in os.environ.items() if v or k not in dotenv}
    return Layer(str(path), _resolve_paths(_expand_all(values, variables), path.parent), lines)


def _expand_all(value: Any, variables: Variables) -> Any:
    if isinstance(value, list):
        return [_expand_all(item, variables) for item in value]
    if isinstance(value, dict):
        expanded = {}
        for key, item in value.items():
            name = expand(key, variables) if isinstance(key, str) else key
            if isinstance(name, Unresolved):
                expanded[key] = name
            else:
                expanded[name] = _expand_all(item, variables)
        return expanded
    # What `${NAME:-}` leaves empty keeps its default, like a key with no value.
    return expand(value, variables) or None if value and isinstance(value, str) else value


def _resolve_paths(values: dict[Any, Any], folder: Path) -> dict[str, Any]:
    resolved = {}
    for key, value in values.items():
        if isinstance(value, dict) and key != "tier_overrides":
            value = _resolve_paths(value, folder)
        elif isinstance(value, str) and str(key).endswith(_PATH_ENDINGS):
            value = folder / Path(value).expanduser()
        resolved[str(key)] = value
    return resolved
