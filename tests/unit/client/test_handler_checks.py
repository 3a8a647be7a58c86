"""The command line refuses only what the workers would, and says where and why."""

import enum
import itertools
import json
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal
from uuid import UUID

import msgspec
import pytest
from pydantic import BaseModel, BeforeValidator, PositiveInt

from synthorg import ConfigError
from synthorg.cli.handler_checks import AnnouncedHandler, check_rows
from synthorg.cli.taskfiles import Row, read_tasks
from synthorg.client.target import Entry
from synthorg.errors import InvalidRequest
from synthorg.serialization.signature import Signature


class Colour(enum.Enum):
    RED = "red"


class AnyCase(enum.Enum):
    RED = "red"

    @classmethod
    def _missing_(cls, value):
        return cls.RED


class Point(BaseModel):
    x: int


def resize(url: str, width: int = 1, fit: Literal["crop", "pad"] = "crop"): ...


def announce(*functions, workers=1, first_release=False):
    schemas = [Signature(each, {}).schema() for each in functions]
    if first_release:
        del schemas[0]["x-call"]
    versions = [{"schema": schema} for schema in schemas] * bool(workers and not first_release)
    fields = {"name": "resize", "schema": schemas[0], "workers": workers, "versions": versions}
    return [msgspec.json.decode(json.dumps(fields), type=AnnouncedHandler)]


def check(handlers, text, name="resize", file="t.csv"):
    Path(file).write_text(text)
    return check_rows(handlers, read_tasks(Path(file), name, {}))


def verdicts(function, handlers, args, kwargs):
    """Return whether the check and a worker each take a call."""
    body = json.dumps({"args": args, "kwargs": kwargs}).encode()
    taken = []
    for attempt in (
        lambda: check_rows(handlers, [Row("", Entry("t", "resize", body))]),
        lambda: Signature(function, {}).decode(*map(msgspec.json.encode, (args, kwargs))),
    ):
        try:
            attempt()
            taken.append(True)
        except (ConfigError, InvalidRequest):
            taken.append(False)
    return taken


PLAIN = [int, float, bool, str, int | None, int | str, date, timedelta, UUID, Decimal, Colour, Any]
PLAIN += [Literal["a", "red"], Literal[1, 2], list[int], list[str] | None, dict[str, int], list]
OTHERS = [AnyCase, Point, PositiveInt, Annotated[int, BeforeValidator(lambda _: 1)], bytes, Path]
OTHERS += [tuple[int, str], set[int], date | int, dict[int, str], Literal["a", None]]
VALUES = [1, -1, 1.5, 2.0, True, None, "", "1", "1.0", " 2 ", "yes", "red", "RED", "2030-01-01"]
VALUES += ["PT1S", [], [1], ["a"], [1, "a"], "[1]", {"x": 1}, {"x": "a"}, {"1": "a"}, "0" * 32]


@pytest.mark.parametrize("annotation", PLAIN + OTHERS)
def test_no_value_that_a_worker_takes_is_refused_and_plain_types_are_judged_alike(annotation):
    def required(value: annotation): ...
    def optional(value: annotation = None): ...

    for function in (required, optional):
        handlers = announce(function)
        for value in VALUES:
            checked, worker = verdicts(function, handlers, [value], {})
            assert checked == worker if annotation in PLAIN else checked >= worker, value


@pytest.mark.parametrize(
    "function",
    [
        lambda: 0,
        lambda a, b=1: 0,
        lambda *args: 0,
        lambda a, /, *, b: 0,
        lambda a, /, **kwargs: 0,
        lambda args, *rest, b=1, **more: 0,
    ],
)
def test_arguments_bind_as_on_the_worker(function):
    now, before = announce(function), announce(function, first_release=True)
    for count, keys in itertools.product(range(4), ["", "a", "b", "ab", "c"]):
        call = [1] * count, dict.fromkeys(keys, 1)
        checked, worker = verdicts(function, now, *call)
        assert checked == worker, call
        assert verdicts(function, before, *call)[0] >= worker, call


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("URL,Width\na,1\nb,2", r"line 2: resize: URL: .*did you mean 'url'\? \(and 1 more row\)"),
        ("width\n1", "line 2: resize: url: this argument is required"),
        ("url,width\na,1\nb,wide", 'line 3: resize: width: expected `int`: "wide"'),
        ("url,fit\na,Crop", "\"Crop\"; did you mean 'crop'"),
        ("url,width\na,50.000", "line 2: resize: width: 50.000 is ambiguous"),
        ('url,width\na,"50,000"', "line 2: resize: width: 50,000 is ambiguous"),
    ],
)
def test_a_refusal_names_the_row_the_value_and_the_near_match(text, message):
    with pytest.raises(ConfigError, match=message):
        check(announce(resize), text)


def test_an_unknown_handler_is_one_warning():
    rows, [warning] = check(announce(resize), "name,url\nresize,a\nrezise,b\nrezise,c", None)
    assert len(rows) == 3
    assert warning.startswith("t.csv, line 3: no worker has announced 'rezise'")
    assert warning.endswith("did you mean 'resize'? (and 1 more row)")


def test_during_a_deploy_one_version_that_fits_is_enough():
    handlers = announce(resize, lambda url, height: 0)
    assert check(handlers, "url,height\na,1")[1] == check(handlers, "url,width\na,1")[1] == []
    with pytest.raises(ConfigError):
        check(handlers, "url,width,height\na,1,1")


def test_what_may_yet_run_is_only_a_warning():
    def bounded(width: PositiveInt = 1, **more): ...

    assert "as last announced" in check(announce(resize, workers=0), "url,height\na,1")[1][0]
    assert "unless it converts" in check(announce(bounded), "width\n-1")[1][0]
    assert "did you mean 'width'" in check(announce(bounded), "Width\n1")[1][0]


@pytest.mark.parametrize("schema", [None, {}, {"properties": 1}, {"properties": {"a-b": {}}}, []])
def test_a_schema_that_cannot_be_read_refuses_nothing(schema):
    assert check([AnnouncedHandler("resize", schema, 1)], "a\n1")[1] == []


def test_cells_take_durations_and_lists():
    def remind(after: timedelta | None, tags: list[str], sizes: list[int], note: str): ...

    [row], _ = check(announce(remind), 'after,tags,sizes,note\n1h30m,"a, b","1,2","5m,x"')
    kwargs = msgspec.json.encode(json.loads(row.entry.body)["kwargs"])
    assert Signature(remind, {}).decode(b"[]", kwargs)[1] == {
        "after": timedelta(minutes=90),
        "tags": ["a", "b"],
        "sizes": [1, 2],
        "note": "5m,x",
    }


def test_an_empty_cell_means_the_default_where_a_worker_would_refuse_it():
    def some(a: str = "x", b: int = 1, c: int | None = 1, d=1, e: bool = True): ...

    [row], _ = check(announce(some), "a,b,c,d,e\n,,,,no")
    assert json.loads(row.entry.body)["kwargs"] == {"a": "", "c": "", "d": "", "e": "no"}


def test_a_cell_is_left_as_it_is_for_a_type_with_its_own_validator():
    def tag(tags: Annotated[list[str], BeforeValidator(lambda text: text.split("/"))]): ...

    [row], _ = check(announce(tag), "tags\na/b")
    assert json.loads(row.entry.body)["kwargs"] == {"tags": "a/b"}


def test_a_task_in_a_file_takes_durations_and_lists():
    task = {"name": "a", "delay": "5m", "timeout": "500ms", "depends_on": "x, y", "tokens": 2.0}
    [row], _ = check([], json.dumps(task), None, "t.json")
    sent = json.loads(row.entry.body)
    assert (sent["delay"], sent["timeout"], sent["depends_on"]) == (300, 0.5, ["x", "y"])
    assert repr(sent["tokens"]) == "2"
