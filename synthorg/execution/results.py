"""The results that a handler reads, of its steps and of other tasks, and their `shape=`."""

import contextlib
import inspect
import typing
from collections.abc import Callable, Sequence
from typing import Any

from msgspec import Raw

from synthorg.errors import InvalidRequest, PermanentError, TooLarge
from synthorg.serialization import annotations, notes
from synthorg.serialization.shape import Shape, returned_by, shape_for


def as_shape(shape: object, owner: str) -> Shape:
    """Return what a user's `shape=` stands for: a type, or what a handler or function returns."""
    if callable(shape) and inspect.isroutine(inspect.unwrap(shape)):
        return _returned_by(shape)
    if not _is_type(shape):
        raise PermanentError(f"{owner}: shape takes a type, such as list[Invoice]; got {shape!r}")
    return shape_for(shape)


def read_results(results: Sequence[Raw], shape: object, owner: str) -> list[Any]:
    """Read each result by one shape, or by its own if there is a list of them."""
    if shape is None:
        return [notes.read_plain(bytes(each)) for each in results]
    if not isinstance(shape, list | tuple):
        shapes = [as_shape(shape, owner)] * len(results)
    elif len(shape) == len(results):
        shapes = [as_shape(Any if each is None else each, owner) for each in shape]
    else:
        raise PermanentError(f"{owner}: got {len(shape)} shapes for {len(results)} results")
    try:
        return [shapes[n].read(each, f"{owner}[{n}]") for n, each in enumerate(results)]
    except InvalidRequest as error:
        raise PermanentError(f"a result does not fit its shape: {error}") from None


class StepResult:
    """How one step's result is stored and read. It takes `shape` out of the step's `kwargs`."""

    def __init__(self, name: str, fn: Callable[..., object], kwargs: dict[str, Any]) -> None:
        self._owner = f"step {name!r}"
        is_ours = "shape" in kwargs and not _takes_shape(fn, kwargs["shape"])
        shape = kwargs.pop("shape") if is_ours else None
        self._is_declared = shape is not None
        if shape is None:
            self._shape = _returned_by(fn)
        else:
            self._shape = as_shape(shape, self._owner)

    def write(self, value: object) -> Raw:
        shape = self._shape
        try:
            data = shape.write(value)
        except (InvalidRequest, TooLarge) as error:
            raise PermanentError(f"{self._owner} cannot be stored: {error}") from None
        if not shape.needs_no_note:
            # A dict becomes a model at each reading, and a default such as `uuid4` would differ.
            with contextlib.suppress(Exception):
                if (once := shape.write(shape.read(data))) != data and once != shape.write(
                    shape.read(data)
                ):
                    data = once
        return Raw(data)

    def read(self, data: Raw) -> Any:
        if not self._is_declared:
            return self._shape.read_or_plain(bytes(data))
        try:
            return self._shape.read(data)
        except InvalidRequest as error:
            raise PermanentError(f"{self._owner} does not fit its shape: {error}") from None


def _returned_by(fn: Callable[..., object]) -> Shape:
    # A handler knows the local names that its annotations use.
    own = getattr(fn, "_result", None)
    return own if isinstance(own, Shape) else returned_by(fn)


def _takes_shape(fn: Callable[..., object], shape: object) -> bool:
    try:
        inspect.signature(fn).bind_partial(shape=shape)
    except TypeError:
        # A decorator may take what the function under it does not.
        return hasattr(fn, "__wrapped__") and not (_is_type(shape) or callable(shape))
    except ValueError:
        # A built-in function, such as `numpy.zeros`, may have no signature.
        return not _is_type(shape)
    return True


def _is_type(shape: object) -> bool:
    bare = None if shape is None or isinstance(shape, str) else annotations.unwrap(shape)[0]
    return isinstance(bare, type) or typing.get_origin(bare) is not None
