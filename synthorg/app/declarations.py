"""Refusing, where it is written, a handler, a hook or an option that could not work."""

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, get_args

import msgspec

from synthorg.client import celery_names
from synthorg.client.entries import TaskOptions
from synthorg.client.inputs import as_fields
from synthorg.errors import ConfigError, RequestError, did_you_mean
from synthorg.execution.definitions import HandlerDefinition, Isolation, is_async, is_generator
from synthorg.serialization.encoding import encode_value
from synthorg.tasks import validation
from synthorg.tasks.submission import Options

_NO_INSTANCE = (
    "a task cannot carry an instance or a class to call it on; make it a function or a "
    "staticmethod, or register a bound method, as in app.task(mailer.send)"
)


def handler_function(given: Any, name: str | None) -> Callable[..., Any]:
    """Return the function behind what `@app.task` was put on."""
    if isinstance(given, staticmethod):
        given = given.__func__
    if isinstance(given, classmethod | property) or _is_method(given):
        method = getattr(given, "__qualname__", type(given).__name__)
        raise ConfigError(f"@app.task is on the method {method}, but {_NO_INSTANCE}")
    if not callable(given):
        raise ConfigError("@app.task takes options by name, as in @app.task(name='add')")
    if isinstance(given, type) and not _makes_values(given):
        raise ConfigError(
            f"@app.task is on the class {given.__qualname__}, so a task would only make an "
            "instance; register a function or a bound method, as in app.task(Job().run)"
        )
    if not name and getattr(given, "__name__", "<lambda>") == "<lambda>":
        kind = "lambda" if hasattr(given, "__name__") else type(given).__name__
        raise ConfigError(
            f"a {kind} cannot name a handler; give it a name, as in app.task(name='add')(...)"
        )
    function: Callable[..., Any] = given
    return function


def _is_method(function: object) -> bool:
    """Whether it is defined in a class, and expects a `self` that no annotation could rebuild."""
    if not inspect.isfunction(function):
        return False
    inner = inspect.unwrap(function)
    if not inspect.isfunction(inner) or hasattr(function, "__signature__"):
        return False
    owner = inner.__qualname__.rpartition(".")[0]
    first = inner.__code__.co_varnames[: inner.__code__.co_argcount][:1]
    in_class = bool(owner) and not owner.endswith("<locals>")
    return in_class and first in (("self",), ("cls",)) and first[0] not in inner.__annotations__


def _makes_values(cls: type) -> bool:
    """Whether its instances can be results, as those of a dataclass can."""
    if dataclasses.is_dataclass(cls) or issubclass(cls, msgspec.Struct):
        return True
    if hasattr(cls, "__pydantic_serializer__") or hasattr(cls, "__attrs_attrs__"):
        return True
    modules = {base.__module__ for base in cls.__mro__[:-1]} - {"abc", "typing"}
    return bool(modules & sys.stdlib_module_names)


def check_handler(
    name: str, function: Callable[..., object], isolation: object, earlier: HandlerDefinition | None
) -> None:
    if isolation not in (None, *get_args(Isolation)):
        raise ConfigError(
            f"handler {name!r}: isolation is 'process', 'pool' or None, not {isolation!r}"
        )
    if is_generator(function):
        raise ConfigError(f"handler {name!r} is a generator; return a list instead")
    # A notebook cell that is run again defines the same function anew.
    if earlier is not None and not (_origin(earlier.function) == _origin(function) and _in_shell()):
        raise ConfigError(
            f"there are two handlers called {name!r}, {_origin(earlier.function)} and "
            f"{_origin(function)}; give one another name with @app.task(name=...)"
        )
    try:
        # An annotation may name what is defined further down the module.
        with contextlib.suppress(NameError):
            inspect.signature(function)
    except ValueError as error:
        raise ConfigError(f"handler {name!r}: its parameters cannot be read: {error}") from None


def _origin(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}.{getattr(named, '__qualname__', '')}"


def _in_shell() -> bool:
    return hasattr(sys, "ps1")


def default_options(name: str, provided: Mapping[str, object]) -> Options:
    if unknown := sorted(provided.keys() - set(Options.__struct_fields__)):
        raise ConfigError(f"handler {name!r}: there is no option {unknown[0]!r}{_hint(unknown[0])}")
    try:
        return validation.decode(encode_value(as_fields(provided), ""), Options)
    except RequestError as error:
        raise ConfigError(f"handler {name!r}: {error}") from None


def _hint(option: str) -> str:
    if option in TaskOptions.__optional_keys__:
        return f"; it belongs to a submission, as in handler.options({option}=...).submit(...)"
    if option in celery_names.OPTIONS:
        return f"; {celery_names.OPTIONS[option]}"
    known = ["name", *Options.__struct_fields__, "isolation"]
    return did_you_mean(option, known) or f"; expected one of {', '.join(known)}"


def check_lifetime_hook(decorator: str, hook: object) -> None:
    _check_parameters(decorator, hook, ())
    if is_generator(hook):
        raise ConfigError(
            f"@app.{decorator}: {_origin(hook)} is a generator, whose body would never run; "
            "split it into an @app.on_startup and an @app.on_shutdown"
        )


def check_submit_hook(hook: object) -> None:
    _check_parameters("on_submit", hook, ("submission",))
    if is_async(hook) or is_generator(hook):
        raise ConfigError(
            f"@app.on_submit: {_origin(hook)} must be a plain function, with no `async` or "
            "`yield`, since a blocking `submit` calls it too"
        )


def check_middleware(middleware: Any) -> None:
    _check_parameters("middleware", middleware, ("task",))
    if not is_generator(middleware):
        is_wrapped = is_generator(inspect.unwrap(middleware))
        advice = "remove its other decorator" if is_wrapped else "`yield` where the handler runs"
        raise ConfigError(f"@app.middleware: {_origin(middleware)} must be a generator; {advice}")


def _check_parameters(decorator: str, function: object, arguments: tuple[str, ...]) -> None:
    if not callable(function):
        raise ConfigError(f"@app.{decorator} goes on a function, and takes no options")
    try:
        # A wrapper may supply the arguments of what it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (ValueError, NameError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        expected = f"one argument, the {arguments[0]}" if arguments else "no arguments"
        raise ConfigError(
            f"@app.{decorator}: {_origin(function)} is called with {expected}, "
            f"but it takes {signature}"
        ) from None
