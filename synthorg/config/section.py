"""What every group of settings has in common."""

import json
import types
import typing
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from synthorg.quantities import is_ambiguous, parse_count, parse_duration, parse_list, parse_number

Seconds = Annotated[float, Field(gt=0, le=10 * 365 * 86400)]


class Section(BaseModel):
    """A group of settings. Unknown keys are errors, and no error repeats a value."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _blank_means_default(cls, data: object) -> object:
        # YAML reads a heading whose lines are all commented out as null.
        if not isinstance(data, dict):
            return {} if data is None else data
        known = cls.model_fields
        return {key: value for key, value in data.items() if value is not None or key not in known}

    @field_validator("*", mode="before")
    @classmethod
    def _read_text(cls, value: object, info: ValidationInfo) -> object:
        """Read a value as its setting's type and name suggest: `30s`, `50_000`, `a,b` or JSON."""
        name = info.field_name or ""
        kind, unit = _kind(cls.model_fields[name].annotation), name.rpartition("_")[2]
        if kind in (int, float) and isinstance(value, bool):
            raise ValueError("expected a number, not true or false")
        if unit in ("seconds", "days") and isinstance(value, str | timedelta):
            text = value if isinstance(value, str) else f"{value.total_seconds():f}s"
            return parse_duration(text, unit)
        if not isinstance(value, str):
            return value
        if kind in (list, dict) and value.lstrip().startswith(("[", "{")):
            try:
                return parse_json(value)
            except (ValueError, RecursionError):
                raise ValueError("not valid JSON") from None
        if kind is Literal:
            return value.strip().lower()
        if kind is list:
            return parse_list(value)
        return (
            parse_count(value) if kind is int else parse_number(value) if kind is float else value
        )


def parse_json(text: str) -> Any:
    """Read JSON, but leave a number such as `50.000` for its setting to judge."""
    return json.loads(text, parse_float=lambda each: each if is_ambiguous(each) else float(each))


def _kind(annotation: Any) -> Any:
    """Return the class of a setting's values, whatever limits it has, and though it be optional."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (Annotated, typing.Union, types.UnionType):
        return _kind(parts[0])
    return origin or annotation


def all_keys(model: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    """Yield the path of every setting in a section and in the sections beneath it."""
    for name, field in model.model_fields.items():
        kind = _kind(field.annotation)
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from ((name, *path) for path in all_keys(kind))
        else:
            yield (name,)
