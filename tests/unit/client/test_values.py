"""Arguments and results on their way to JSON and back."""

import enum
import functools
import json
from collections import OrderedDict
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from uuid import UUID

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import AfterValidator, Base64Bytes, BaseModel, ConfigDict, Field, HttpUrl, SecretStr
from typing_extensions import TypedDict

from synthorg import App, InvalidRequest, TooLarge
from synthorg.serialization.encoding import encode_arguments, encode_value
from synthorg.serialization.shape import returned_by
from synthorg.tasks.validation import check_value
from tests.support.values import taking


class Colour(enum.Enum):
    RED = "red"


class Line(BaseModel):
    unit_price: Annotated[Decimal, Field(alias="unitPrice", gt=0)]
    extra: Any = None


class Refund(BaseModel):
    reason: str


class Login(BaseModel):
    password: SecretStr


@dataclass
class Order:
    id: UUID
    lines: list[Line]
    photo: bytes = b""


class Point(NamedTuple):
    x: int
    y: float


class Tagged(msgspec.Struct, rename="camel"):
    long_name: Path


@dataclass
class Photo:
    data: bytes


class Parcel(TypedDict):
    data: bytes


class Text(BaseModel):
    data: bytes
    extra: Any = None


class Binary(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")
    data: bytes


class OneWay(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64")
    data: bytes


def decode(handler, *args, **kwargs):
    return handler.decode_arguments(*encode_arguments(args, kwargs))


def decode_returned(function, data):
    return returned_by(function).read_or_plain(data)


def nested(levels):
    value = 1
    for _ in range(levels):
        value = [value]
    return value


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (int, 10**40),
        (datetime, datetime(2030, 1, 2, 3, 4, 5, 6, UTC)),
        (date, date(2030, 1, 2)),
        (timedelta, timedelta(days=1, microseconds=5)),
        (Decimal, Decimal("0.10000000000000000000001")),
        (bytes, b"\x00\xff"),
        (Colour, Colour.RED),
        (Path, Path("a/b")),
        (IPv4Address, IPv4Address("127.0.0.1")),
        (HttpUrl, HttpUrl("https://example.com/a")),
        (set[int], {1, 2}),
        (tuple[int, str], (1, "a")),
        (Point, Point(1, 2.5)),
        (dict[int, UUID], {1: UUID(int=5)}),
        (dict[date, int], OrderedDict({date(2030, 1, 2): 1})),
        (Line | None, Line(unitPrice=3)),
        (list[Line | Refund], [Refund(reason="late"), Line(unitPrice=1)]),
        (Order, Order(UUID(int=1), [Line(unitPrice=Decimal("1.50"))], b"\xfe")),
        (Tagged, Tagged(Path("x"))),
        (str | int, "007"),
        (Annotated[bytes, Field(max_length=3)], b"\xfb\xff\x00"),
        (tuple[Text, bytes], (Text(data=b"test"), b"test")),
        (tuple[Refund, Parcel], (Refund(reason="late"), {"data": b"\xff"})),
        (Order | Photo, Photo(b"hello")),
        (dict[bytes, Refund], {b"\xff": Refund(reason="late")}),
        (dict[str, Refund | bytes], {"a": b"\xff", "b": Refund(reason="late")}),
        (Binary, Binary(data=b"\xfb\xff\x00")),
        (Base64Bytes, b"\xfb\xff"),
        (bytes | str, b"hello"),
        (str | bytes, "test"),
    ],
)
def test_a_value_is_rebuilt_from_its_annotation(annotation, value):
    handler = taking(annotation)
    assert decode(handler, value) == ((value,), {})
    assert decode(handler, value=value) == ((), {"value": value})
    assert decode_returned(handler.function, encode_value(value, "result")) == value
    json.dumps(handler.spec().schema)
    assert handler.decode_arguments(*handler.prepare(value)._arguments) == ((value,), {})
    assert handler._result.read(handler._result.write(value)) == value


@pytest.mark.parametrize(
    ("annotation", "value", "message"),
    [
        (Text, {"data": b"hello"}, ".data: these bytes would arrive changed"),
        (Text, Text(data=b"\xff\x00"), ": Text cannot be written.*ser_json_bytes"),
    ],
)
def test_bytes_that_would_not_come_back_are_refused_by_name(annotation, value, message):
    handler = taking(annotation)
    with pytest.raises(InvalidRequest, match="value" + message):
        handler.options(delay=1).prepare(value=value)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (Text(data=b"", extra=[b"a"]), r".extra\[0\]: these bytes would arrive as text"),
        (OneWay(data=b"hello"), ".data: .*val_json_bytes"),
    ],
)
def test_without_a_handler_a_model_must_read_its_own_bytes_back(value, message):
    with pytest.raises(InvalidRequest, match="value" + message):
        encode_arguments((), {"value": value})


def test_a_validator_may_change_bytes():
    handler = taking(Annotated[bytes, AfterValidator(bytes.upper)])
    handler.prepare(b"a")
    assert decode(handler, b"a")[0] == (b"A",)


def test_a_default_of_none_takes_null():
    @App().task
    def function(a: str = None, b: Line = None, c: Path = None, d: int = 0): ...  # noqa: RUF013

    assert decode(function, None, None, None)[0] == (None, None, None)
    assert decode(function, "", c="x") == (("",), {"c": Path("x")})
    for name, value in (("a", 1), ("d", None)):
        with pytest.raises(InvalidRequest, match=f"^{name}: expected"):
            decode(function, **{name: value})


def test_a_decorator_that_supplies_an_argument():
    def query(database, day: date): ...

    named = App().task(functools.wraps(query)(lambda day: query("main", day)))
    assert decode(named, "2030-01-02")[0] == (date(2030, 1, 2),)
    unnamed = App().task(functools.wraps(query)(lambda *args: query("main", *args)))
    with pytest.raises(InvalidRequest, match=r"day: .* set `__signature__`"):
        decode(unnamed, "2030-01-02")


@given(
    st.recursive(
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats(allow_nan=False, allow_infinity=False)
        | st.text(),
        lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
        max_leaves=10,
    )
)
def test_any_json_value_comes_back_as_it_was(value):
    assert repr(decode_returned(lambda: None, encode_value(value, "result"))) == repr(value)


def cyclic():
    value = {"a": []}
    value["a"].append(value)
    return value


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"a": [1, float("nan")]}, r"result.a\[1\]: JSON has no NaN"),
        (Point(1, float("inf")), r"result\[1\]: JSON has no NaN or infinity"),
        (Line(unitPrice=1, extra=[float("nan")]), r"result.extra\[0\]: JSON has no NaN"),
        ({"a": ["ok", "\ud800"]}, r"result.a\[1\]: .*surrogate"),
        ({"\udc00": 1}, "surrogate"),
        ([object()], r"result\[0\]: a value of type object"),
        (Line, "cannot be written"),
        (Line(unitPrice=1, extra=object()), "Line cannot be written"),
        ((n for n in range(3)), "generator"),
        (Login(password="x"), "result.password: a secret"),
        ({1: "a", "1": "b"}, "two keys"),
        ({(1, 2): 3}, "a key of type tuple"),
        (cyclic(), "contains itself"),
        (nested(101), "deeper than the limit of 100"),
        (nested(5000), "deeper than the limit of 100"),
        ([10**5000], "too many digits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_json_would_change_is_refused_by_name(value, message):
    with pytest.raises(InvalidRequest, match=message) as raised:
        encode_value(value, "result")
    str(raised.value).encode()


def test_the_limits_are_those_of_the_server():
    for value in (nested(100), "x" * (4 * 2**20 - 2)):
        assert check_value(encode_value(value, "result"), "result")[1] == value
    with pytest.raises(TooLarge, match=r"result: .* over the limit of 4 MiB"):
        encode_value("x" * (4 * 2**20 - 1), "result")


def test_equal_sets_are_written_alike():
    assert encode_value({"b", "c", "a"}, "x") == b'["a","b","c"]'


@pytest.mark.parametrize(
    ("annotation", "cell", "value"),
    [
        (int, " 007 ", 7),
        (int, "-12.0", -12),
        (int, "0", 0),
        (float, "+1.5e3", 1500.0),
        (bool, "TRUE", True),
        (bool, "no", False),
        (bool, "1", True),
        (int | None, "", None),
        (list[int], "[1, 2]", [1, 2]),
        (Literal[1, 2], "2", 2),
        (str, " 007 ", " 007 "),
        (str | None, "", ""),
        (Any, "1", "1"),
    ],
)
def test_a_csv_cell_fits_its_parameter(annotation, cell, value):
    assert repr(decode(taking(annotation), value=cell)[1]["value"]) == repr(value)


@pytest.mark.parametrize(
    ("annotation", "value", "field"),
    [
        (int, "x", "value"),
        (int, "1.5", "value"),
        (int, "", "value"),
        (int, True, "value"),
        (float, "nan", "value"),
        (float, "1,5", "value"),
        (float, "1e999", "value"),
        (str, 5, "value"),
        (list[int], [1, "x"], "value[1]"),
        (Line, {"unitPrice": -1}, "value.unitPrice"),
        (Order, {"id": str(UUID(int=1)), "lines": [{}]}, "value.lines[0]"),
        (Annotated[int, Field(gt=0)], 0, "value"),
        (App, {}, "value"),
    ],
)
def test_a_misfit_names_its_field(annotation, value, field):
    with pytest.raises(InvalidRequest) as raised:
        decode(taking(annotation), value)
    assert raised.value.field == field


def test_arguments_bind_as_in_a_call():
    @App().task
    def spread(a: int, /, b: date, *rest: UUID, flag: bool = False, **more: Decimal): ...

    day, key = date(2030, 1, 2), UUID(int=1)
    assert decode(spread, 1, day, key, a="2.5") == ((1, day, key), {"a": Decimal("2.5")})


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        ((1,), {}, "second: this argument is required"),
        ((1, 2, 3), {}, "args: expected at most 2 by position, got 3"),
        ((1,), {"secnod": 2}, "secnod: .*did you mean 'second'"),
        ((1, 2), {"first": 1}, "first: given both"),
    ],
)
def test_arguments_that_do_not_bind_are_named(args, kwargs, message):
    handler = App().task(name="pair")(lambda first, second: None)
    with pytest.raises(InvalidRequest, match=message):
        decode(handler, *args, **kwargs)


def test_string_annotations_resolve_one_by_one(caplog):
    @dataclass
    class Local:
        size: int

    @App().task
    def function(a: "Local", b: "OnlyForTypeCheckers", c: "list[date]"): ...  # noqa: F821

    assert decode(function, Local(1), 2, ["2030-01-02"])[0] == (Local(1), 2, [date(2030, 1, 2)])
    assert "OnlyForTypeCheckers" in caplog.text


def test_a_result_that_belies_its_annotation_is_still_returned():
    assert decode_returned(taking(int).function, b'{"a":1}') == {"a": 1}


def test_the_schema_has_one_property_a_parameter_in_order():
    @App().task(queue="mail", timeout=timedelta(minutes=1))
    def send(to: str, lines: list[Line], colour: Colour = Colour.RED, *, raw=None):
        """Send it."""

    spec = send.spec()
    assert (spec.description, spec.options.queue, spec.options.timeout) == ("Send it.", "mail", 60)
    properties = spec.schema["properties"]
    assert list(properties) == ["to", "lines", "colour", "raw"]
    assert spec.schema["required"] == ["to", "lines"]
    assert properties["lines"]["items"] == {"$ref": "#/$defs/Line"}
    assert properties["colour"]["default"] == "red"
    assert set(spec.schema["$defs"]) == {"Line", "Colour"}
