"""The public Python names, settings and loggers of whichever installation runs this."""

import ast
import enum
import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
import typing
from pathlib import Path

import msgspec
import pydantic

PACKAGES = ["synthorg", "synthorg_api", "synthorg_workers"]
MODULES = [
    "synthorg",
    *(f"synthorg.{each}" for each in ("client", "config", "errors", "messaging", "testing")),
    "synthorg.tracing",
]
#: Types that reach users, where the first release had them.
TYPES = {
    "synthorg.client.calls": "BulkFilter LetterFilter OptionChanges Step TaskQuery",
    "synthorg.client.clients": "AsyncClient Client",
    "synthorg.client.entries": "HasId TaskOptions",
    "synthorg.client.handle": "TaskHandle",
    "synthorg.client.target": "Entry RawOutcome Target",
    "synthorg.execution.app": "App",
    "synthorg.execution.context": "TaskContext current_task",
    "synthorg.execution.graph": "Prepared",
    "synthorg.execution.handler": "Handler Isolation Submitter",
    "synthorg.tasks.protocol": "Connection",
    "synthorg.tasks.record": "Status",
    "synthorg.tasks.schedules": "CatchUp Schedule ScheduleSpec",
    "synthorg.tasks.submission": "Options Priority Submission",
    "synthorg.tasks.summaries": "GraphNode TaskGraph TaskSummary",
    "synthorg.tasks.views": "Cause DeadLetter DeadLetterCount ErrorInfo Event Handler Outcome Page "
    "Progress Queue Replay ReplaySummary Stats Task Tier Worker",
}
# Their constructors take internal objects, so users only ever receive these.
_MADE_BY_THE_LIBRARY = {
    *("Handler", "Prepared", "Submitter", "TaskContext", "TaskHandle"),
    *("MessageBus", "Subscription", "Transport"),
}
_SPECIAL = re.compile(r"__(call|a?enter|a?exit|a?iter|a?next|await|len|getitem)__")


def names():
    found = {}
    for name in MODULES:
        module = importlib.import_module(name)
        own = [key for key, value in vars(module).items() if key[0] != "_" and _is_ours(value)]
        found[name] = {
            key: describe(getattr(module, key)) for key in vars(module).get("__all__", own)
        }
    return found


def types():
    found = {}
    for module, listed in TYPES.items():
        for name in listed.split():
            try:
                found[f"{module}.{name}"] = describe(pkgutil.resolve_name(f"{module}:{name}"))
            except (ImportError, AttributeError):
                continue
    return found


def describe(value):
    if inspect.isclass(value):
        return _class(value)
    if inspect.isroutine(value):
        return _function(value)
    if typing.get_origin(value) is typing.Literal:
        return {"values": dict.fromkeys(typing.get_args(value), True)}
    return {}


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("synthorg")


def _function(function):
    inputs = _inputs(function)
    overloads = typing.get_overloads(function) if inspect.isfunction(function) else ()
    forms = [_inputs(overload) for overload in overloads]
    for form in forms:
        for name, facts in form.items():
            # A caller may leave out what another overload does without.
            if not all(name in other for other in forms):
                facts.pop("required", None)
        inputs = form | inputs
    return {"async": inspect.iscoroutinefunction(function), "inputs": inputs}


def _inputs(function):
    inputs = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            inputs["*" if each.kind is each.VAR_POSITIONAL else "**"] = {}
            continue
        facts = (
            {"required": True} if each.default is each.empty else {"default": _text(each.default)}
        )
        if each.kind is not each.KEYWORD_ONLY:
            facts["position"] = position
        if each.kind is not each.POSITIONAL_ONLY:
            facts["by_name"] = True
        inputs[each.name] = facts
    return inputs


def _text(default):
    if isinstance(default, enum.Enum):
        default = default.value
    return re.sub(r" at 0x\w+", "", repr(default))


@functools.cache
def _class(cls):
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    members = {name: {} for base in ours for name in _attributes(base)}
    for name in {name for base in ours for name in vars(base)}:
        if name[0] != "_" or _SPECIAL.fullmatch(name):
            member = getattr(cls, name, None)
            members[name] = _function(member) if inspect.isroutine(member) else {}
    facts = {
        "members": {k: v for k, v in members.items() if k[0] != "_" or _SPECIAL.fullmatch(k)},
        "subclass": {
            "inputs": {k: {"required": True} for k in vars(cls).get("__abstractmethods__", ())}
        },
        "type_parameters": len(getattr(cls, "__parameters__", ())),
    }
    if issubclass(cls, BaseException):
        facts["bases"] = {base.__name__: True for base in cls.__mro__}
    if issubclass(cls, enum.Enum):
        facts["values"] = {each.name: each.value for each in cls}
    elif hasattr(cls, "__required_keys__"):
        facts["inputs"] = {key: {"required": key in cls.__required_keys__} for key in members}
    elif issubclass(cls, msgspec.Struct):
        facts["inputs"] = _inputs(cls)
    elif _is_ours(cls.__init__) and cls.__name__ not in _MADE_BY_THE_LIBRARY:
        facts["inputs"] = _inputs(cls.__init__)
    return facts


def _attributes(cls):
    """The names that a class annotates, or assigns on `self`."""
    yield from inspect.get_annotations(cls)
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def settings():
    from synthorg.config import Settings

    return _section(Settings)


def _section(model):
    inputs = {}
    for name, field in model.model_fields.items():
        facts = inputs[field.alias or name] = {"required": field.is_required()}
        default = field.get_default(call_default_factory=True)
        if not field.is_required() and not isinstance(default, pydantic.BaseModel):
            facts["default"] = _text(default)
        for part in _parts(field.annotation):
            if inspect.isclass(part) and issubclass(part, pydantic.BaseModel):
                facts |= _section(part)
            elif typing.get_origin(part) is typing.Literal:
                facts |= describe(part)
    return {"inputs": inputs}


def _parts(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def loggers():
    """Read the source, since some loggers are made only when a function runs."""
    found = set()
    for package in PACKAGES:
        folder = Path(importlib.import_module(package).__file__).parent
        for file in folder.rglob("*.py"):
            parts = file.relative_to(folder.parent).with_suffix("").parts
            module = ".".join(parts).removesuffix(".__init__")
            found.update(_loggers_in(module, file.read_text()))
    return {name: True for name in found if name.startswith("synthorg")}


def _loggers_in(module, source):
    if "get_logger" not in source and "getLogger" not in source:
        return
    nodes = list(ast.walk(ast.parse(source)))
    only_configured = [node.value for node in nodes if getattr(node, "attr", "") == "setLevel"]
    for node in nodes:
        if (
            isinstance(node, ast.Call)
            and ast.unparse(node.func).endswith(("getLogger", "get_logger"))
            and node not in only_configured
        ):
            node.keywords = []
            try:
                yield eval(ast.unparse(node), vars(importlib.import_module(module))).name
            except NameError:
                continue  # The name is a function's argument, so its callers show it.
