"""The OpenAPI document: FastAPI's account of the routes, with msgspec's of their bodies."""

import re
from typing import Any

import msgspec
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from synthorg_api import problems
from synthorg_api.routes import base

#: Generated clients use schemas' names, so these keep the ones that they were released under.
_SCHEMA_NAMES = {
    "DeadLetterSelection": "Chosen",
    "DeadLettersToReplay": "ChosenForReplay",
    "HandlerInfo": "Handler",
    "HeartbeatResponse": "Standing",
    "OutcomesRequest": "Awaited",
    "TaskSelection": "ChosenTasks",
    "TransitionResponse": "Moved",
}
_RENAMED = re.compile("|".join(_SCHEMA_NAMES))


def document(app: FastAPI) -> dict[str, Any]:
    described = get_openapi(
        title=app.title, version=app.version, summary=app.summary, routes=app.routes
    )
    (problem, *_), schemas = msgspec.json.schema_components(
        [problems.Problem, *base.shapes], ref_template=base.REFERENCE
    )
    described["components"] = {
        "schemas": _without_tuples(schemas),
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    refusal = {"description": "A problem.", "content": {problems.MEDIA_TYPE: {"schema": problem}}}
    for path in described["paths"].values():
        for operation in path.values():
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = refusal
            if operation.get("x-role"):
                operation["security"] = [{"token": []}, {}]
    text = _RENAMED.sub(
        lambda name: _SCHEMA_NAMES[name[0]], msgspec.json.encode(described).decode()
    )
    return msgspec.json.decode(text, type=dict[str, Any])


def _without_tuples(schema: Any) -> Any:
    """Many tools cannot read `prefixItems`. Ours are pairs of strings, so little is lost."""
    if isinstance(schema, list):
        return [_without_tuples(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    plain = {key: _without_tuples(value) for key, value in schema.items()}
    if "prefixItems" in plain:
        plain["items"] = plain.pop("prefixItems")[0]
    return plain
