"""The sources of settings, each read into plain values that know their origin."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from dotenv import dotenv_values
from dotenv.parser import parse_stream
from pydantic import create_model
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from synthorg.config.model import Settings
from synthorg.errors import ConfigError
from synthorg.textfiles import read_text

KeyPath = tuple[str, ...]

_PREFIX = "synthorg_"
_SHORT_FORMS = {
    "synthorg_nats_url": "synthorg_communication__message_bus__nats__url",
    "synthorg_log_level": "synthorg_log__level",
    "synthorg_log_format": "synthorg_log__format",
}
_PATH_ENDINGS = ("_path", "_file", "_dir")
# Text pasted from a web page has these. YAML takes one for a letter, and then blames another line.
_MISPLACED_NO_BREAK_SPACE = re.compile(r"^[ -]*(?:[\w.-]+: *)?\xa0", re.MULTILINE)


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


def from_flags(flags: Mapping[str, object]) -> Layer:
    """Nest dotted keys. A flag that was not given is None, and left out."""
    values: dict[str, Any] = {}
    for dotted, value in flags.items():
        if value is not None:
            *parents, key = dotted.split(".")
            node = values
            for parent in parents:
                node = node.setdefault(parent, {})
            node[key] = value
    return Layer("the command line", values)


def from_environment() -> Layer:
    return _from_variables("the environment", os.environ)


def from_dotenv(path: Path) -> Layer:
    # People also give this name to a virtual environment's folder.
    text = read_text(path) if path.is_file() else ""
    for binding in parse_stream(io.StringIO(text)):
        if binding.error and _PREFIX in binding.original.string.lower():
            raise ConfigError(f"{path}, line {binding.original.line}: expected NAME=value")
    return _from_variables(str(path), dotenv_values(stream=io.StringIO(text)))


def _from_variables(source: str, variables: Mapping[str, str | None]) -> Layer:
    prefixed = {
        _SHORT_FORMS.get(name.lower(), name.lower()): value
        for name, value in variables.items()
        if value and name.lower().startswith(_PREFIX)
    }
    if not prefixed:
        return Layer(source, {})
    fields: dict[str, Any] = {
        name: (info.annotation, None) for name, info in Settings.model_fields.items()
    }
    model = create_model("Variables", __base__=BaseSettings, **fields)
    reader = EnvSettingsSource(model, env_prefix=_PREFIX, env_nested_delimiter="__")
    reader.env_vars = prefixed
    try:
        return Layer(source, reader())
    except SettingsError as error:
        section = str(error).partition('"')[2].partition('"')[0]
        raise ConfigError(
            f"{source}: a list or mapping under SYNTHORG_{section.upper()} is not valid JSON"
        ) from None


def from_yaml(path: Path) -> Layer:
    """Read a YAML file. Relative paths in it are relative to its folder."""
    text = read_text(path)
    if found := _MISPLACED_NO_BREAK_SPACE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ConfigError(f"{path}, line {line}: a no-break space; replace it with a plain one")
    lines: dict[KeyPath, int] = {}
    try:
        _record_lines(yaml.compose(text, yaml.SafeLoader), (), lines, path)
        values = yaml.safe_load(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces, not tabs" if "'\\t'" in (error.problem or "") else ""
        raise ConfigError(f"{path}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{path}, line {line}: not valid YAML: a control character") from None
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{path}: not valid YAML: {error}") from None
    if not isinstance(values, dict | None):
        raise ConfigError(f"{path}, line 1: expected lines of `key: value`")
    return Layer(str(path), _resolve_paths(values or {}, path.parent), lines)


def _record_lines(
    node: yaml.Node | None, at: KeyPath, lines: dict[KeyPath, int], file: Path
) -> None:
    if isinstance(node, yaml.MappingNode):
        children = [(str(key.value), key, value) for key, value in node.value]
    elif isinstance(node, yaml.SequenceNode):
        children = [(str(index), item, item) for index, item in enumerate(node.value)]
    else:
        return
    for name, marked, child in children:
        path, line = (*at, name), marked.start_mark.line + 1
        if path in lines:
            raise ConfigError(
                f"{file}, line {line}: {'.'.join(path)} is already set on line {lines[path]}"
            )
        lines[path] = line
        _record_lines(child, path, lines, file)


def _resolve_paths(values: dict[Any, Any], folder: Path) -> dict[str, Any]:
    resolved = {}
    for key, value in values.items():
        if isinstance(value, dict) and key != "tier_overrides":
            value = _resolve_paths(value, folder)
        elif isinstance(value, str) and str(key).endswith(_PATH_ENDINGS):
            value = folder / Path(value).expanduser()
        resolved[str(key)] = value
    return resolved
