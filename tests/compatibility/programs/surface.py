"""All that a program can rely on, as JSON, from whichever installation runs this."""

import contextlib
import os
import re
import sqlite3
import sys
from importlib.metadata import distribution
from unittest import mock

import cyclopts
import httpx
import python_surface
from prometheus_client.parser import text_string_to_metric_families

_PROSE = {"description", "examples", "summary", "title"}


def dump(database):
    """The server at `SYNTHORG_API_URL` is of the same installation, and `database` is its file."""
    with httpx.Client(base_url=os.environ["SYNTHORG_API_URL"], trust_env=False) as http:
        openapi = http.get("/openapi.json").raise_for_status().json()
        metrics = http.get("/metrics").raise_for_status().text
    return {
        "names": python_surface.names(),
        "types": python_surface.types(),
        "settings": python_surface.settings(),
        "loggers": python_surface.loggers(),
        "commands": commands(),
        "entry_points": entry_points(),
        "routes": routes(openapi),
        "schemas": schemas(openapi),
        "metrics": metric_names(metrics),
        "columns": columns(database),
    }


def entry_points():
    return {f"{each.group} {each.name}": True for each in distribution("synthorg").entry_points}


def commands():
    """Catch the parser as the script calls it, wherever that is built."""
    (script,) = distribution("synthorg").entry_points.select(
        group="console_scripts", name="synthorg"
    )
    with (
        mock.patch.object(cyclopts.App, "__call__", autospec=True) as parse,
        mock.patch.object(sys, "argv", ["synthorg", "--help"]),
        contextlib.suppress(SystemExit),
    ):
        script.load()()
    root = parse.call_args.args[0]
    return dict(_commands("synthorg", root, root.default_parameter))


def _commands(name, app, defaults):
    inputs = {}
    arguments = app.default_command and app.assemble_argument_collection(default_parameter=defaults)
    for argument in arguments or ():
        field = argument.field_info
        facts = {"required": bool(argument.required), "is_flag": argument.is_flag()}
        if field.default is not field.empty:
            facts["default"] = repr(field.default)
        if choices := argument.get_choices():
            facts["values"] = dict.fromkeys(choices, True)
        spellings = [each for each in argument.names if each.startswith("-")]
        if argument.index is not None:
            spellings.append(f"argument {argument.index}")
        inputs |= dict.fromkeys(spellings, facts)
    yield name, {"inputs": inputs}
    for word in app:
        if word.startswith("-"):
            yield f"{name} {word}", {}
        else:
            yield from _commands(f"{name} {word}", app[word], defaults)


def routes(openapi):
    return {
        f"{method.upper()} {path}": {
            "operation_id": operation.get("operationId"),
            "inputs": {
                f"{each['in']} {each['name']}": _shape(each["schema"])
                | {"required": each.get("required", False)}
                for each in operation.get("parameters", ())
            },
            "body": _contents(operation.get("requestBody", {})),
            "responses": {code: _contents(each) for code, each in operation["responses"].items()},
        }
        for path, operations in openapi["paths"].items()
        for method, operation in operations.items()
    }


def _contents(message):
    return {
        kind: _shape(each.get("schema", {})) for kind, each in message.get("content", {}).items()
    }


def schemas(openapi):
    """A field that a request must have is `required`. Answers may gain fields freely."""
    named = openapi["components"]["schemas"]
    operations = [each for path in openapi["paths"].values() for each in path.values()]
    sent = [each.get("requestBody") for each in operations]
    found = {name: _shape(schema) for name, schema in named.items()}
    for part in sent:  # It grows with the schemas that it refers to.
        for name in re.findall(r"#/components/schemas/([^']+)", repr(part)):
            if (schema := named[name]) not in sent:
                sent.append(schema)
                found[name].pop("always", None)
                found[name]["inputs"] = {
                    key: {"required": True} for key in schema.get("required", ())
                }
                for key in schema.get("properties", ()):
                    found[name]["inputs"].setdefault(key, {})
    return found


def _shape(schema):
    """Turn a JSON schema's lists into mappings, so that an addition is no difference."""
    if not isinstance(schema, dict):
        return schema
    shape = {}
    for key, value in schema.items():
        if key == "properties":
            shape[key] = {name: _shape(each) for name, each in value.items()}
        elif key in ("anyOf", "oneOf"):
            shape[key] = {
                each.get("$ref") or each.get("type", "other"): _shape(each) for each in value
            }
        elif key in ("enum", "required"):
            shape["values" if key == "enum" else "always"] = dict.fromkeys(value, True)
        elif key not in _PROSE:
            shape[key] = _shape(value)
    return shape


def metric_names(text):
    return {
        family.name: {
            "type": family.type,
            "labels": {label: True for sample in family.samples for label in sample.labels},
        }
        for family in text_string_to_metric_families(text)
    }


def columns(database):
    query = """SELECT t.name || '.' || c.name, c.type
        FROM sqlite_schema t, pragma_table_info(t.name) c
        WHERE t.type IN ('table', 'view') AND t.name NOT LIKE 'sqlite%'"""
    with contextlib.closing(sqlite3.connect(f"file:{database}?mode=ro", uri=True)) as connection:
        return dict(connection.execute(query))
