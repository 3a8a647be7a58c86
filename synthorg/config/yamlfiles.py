"""YAML as settings need it: values stay text, and every key knows its line."""

import re
from pathlib import Path
from typing import Any

import yaml

from synthorg.config.variables import BRACED
from synthorg.errors import ConfigError
from synthorg.textfiles import read_text

KeyPath = tuple[str, ...]

# Text pasted from a web page has these. YAML takes one for a letter, and then blames another line.
_MISPLACED_NO_BREAK_SPACE = re.compile(r"^[ -]*(?:[\w.-]+: *)?\xa0", re.MULTILINE)
_PLACEHOLDER = re.compile("\ue000([0-9]+)\ue001")
#: A transport's own options have no model that would convert them.
_UNTYPED = ("communication", "transport", "options")


class _TextLoader(yaml.SafeLoader):
    """Leaves each value to its setting's type. YAML would make 8 of `010`, and false of `no`."""


def _as_text(_loader: yaml.SafeLoader, node: yaml.Node) -> Any:
    return node.value


for _kind in ("bool", "int", "float", "timestamp", "value"):
    _TextLoader.add_constructor(f"tag:yaml.org,2002:{_kind}", _as_text)


def read_yaml(path: Path) -> tuple[dict[str, Any], dict[KeyPath, int]]:
    """Return a file's values, and the line of each key."""
    text = read_text(path)
    if found := _MISPLACED_NO_BREAK_SPACE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ConfigError(f"{path}, line {line}: a no-break space; replace it with a plain one")
    # In `{token: ${TOKEN}}`, YAML would take the variable's braces for its own.
    references: list[str] = []

    def hide(found: re.Match[str]) -> str:
        references.append(found[0])
        return f"\ue000{len(references) - 1}\ue001"

    text = re.sub(f"{BRACED}|\ue000", hide, text)
    lines: dict[KeyPath, int] = {}
    try:
        _record_lines(yaml.compose(text, _TextLoader), (), lines, path)
        values = yaml.load(text, _TextLoader)
        if _UNTYPED in lines:
            section, group, key = _UNTYPED
            values[section][group][key] = yaml.safe_load(text)[section][group][key]
        values = _restore(values, references)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ConfigError(f"{path}, line {line}: not valid YAML: {_explain(error)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{path}, line {line}: not valid YAML: a control character") from None
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{path}: not valid YAML: {error}") from None
    if not isinstance(values, dict | None):
        raise ConfigError(f"{path}, line 1: expected lines of `key: value`")
    return values or {}, lines


def _explain(error: yaml.MarkedYAMLError) -> str:
    problem = error.problem or ""
    if "'\\t'" in problem:
        return f"{problem}; indent with spaces, not tabs"
    if re.search("undefined (alias|tag)|for the tag", problem):
        # The parser would repeat the value, which may be a password.
        return "an unknown alias or tag; put quotes around a value that starts with * or !"
    if "another document" in problem:
        return "a second document; remove the line with ---"
    return problem


def _restore(value: Any, references: list[str]) -> Any:
    if isinstance(value, dict):
        return {_restore(k, references): _restore(v, references) for k, v in value.items()}
    if isinstance(value, list):
        return [_restore(item, references) for item in value]
    if isinstance(value, str) and references:
        return _PLACEHOLDER.sub(lambda found: references[int(found[1])], value)
    return value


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
        if node.flow_style and name[:3].isdigit() and child.tag.endswith(":null") and at:
            raise ConfigError(
                f"{file}, line {line}: a comma in a number is ambiguous; write 50000 or 0.5"
            )
        if path in lines:
            raise ConfigError(
                f"{file}, line {line}: {'.'.join(path)} is already set on line {lines[path]}"
            )
        lines[path] = line
        _record_lines(child, path, lines, file)
