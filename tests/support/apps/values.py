"""Values that JSON alone would change, and handlers that pass them on."""

import collections
import dataclasses
import enum
import functools
import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath, PurePosixPath
from typing import Annotated, Any, Generic, Literal, NamedTuple, NewType, TypeVar
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import attrs
import msgspec
import pydantic
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    HttpUrl,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    RootModel,
    WrapValidator,
    computed_field,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from typing_extensions import TypeAliasType, TypedDict

from synthorg import App, current_task

T = TypeVar("T")
PARIS = ZoneInfo("Europe/Paris")
ID = UUID(int=7)
Cents = Annotated[int, AfterValidator(lambda euros: euros * 100)]


class Price(BaseModel):
    cents: int = Field(ge=0)
    quantity: int = Field(1, gt=0)

    @field_validator("cents", mode="before")
    @classmethod
    def to_cents(cls, euros):
        if euros == 13:
            raise ValueError("not 13")
        return round(euros * 100)


class Account(BaseModel):
    password: str = Field(max_length=8)

    @model_validator(mode="after")
    def hash(self):
        self.password = f"hashed({self.password})"
        return self


class Modes(BaseModel):
    after: Cents
    wrap: Annotated[int, WrapValidator(lambda value, inner: inner(value) + 1)]
    plain: Annotated[int, PlainValidator(lambda value: value * 2)]
    each: dict[str, list[Cents]]
    url: Annotated[HttpUrl, AfterValidator(str)]


class Change(BaseModel):
    model_config = ConfigDict(extra="forbid")
    name: str | None = None
    email: str | None = None


class Stamped(BaseModel):
    id: UUID = Field(default_factory=uuid4)
    note: str = None


class Colour(enum.Enum):
    RED = "red"


class Level(enum.IntEnum):
    LOW = 1


class Planet(enum.Enum):
    EARTH = (5.97, 6378)


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Hidden(BaseModel):
    model_config = ConfigDict(extra="allow", use_enum_values=True)
    unit_price: int = Field(alias="unitPrice")
    day: date
    colour: Colour
    memo: str = Field("", exclude=True)
    _seen: list[date] = PrivateAttr(default_factory=list)

    @field_serializer("day")
    def in_words(self, day):
        return day.strftime("%d %B")

    @computed_field
    def double(self) -> int:
        return 2 * self.unit_price


class Version(BaseModel):
    major: int
    minor: int

    @model_serializer
    def as_text(self):
        return f"{self.major}.{self.minor}"


class Guarded(BaseModel):
    cents: Cents
    _lock: Any = PrivateAttr(default_factory=threading.Lock)


class Handle:
    def __init__(self, name):
        self.name = name

    def __repr__(self):
        return f"Handle({self.name!r})"


class Custom(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    cents: Cents
    handle: Annotated[
        Handle,
        PlainValidator(lambda value: Handle(value) if isinstance(value, str) else value),
        PlainSerializer(lambda value: value.name),
    ]


class Total(RootModel[Cents]): ...


class Box(BaseModel, Generic[T]):
    item: T


class Animal(BaseModel):
    name: str


class Dog(Animal):
    tricks: Cents


class Home(BaseModel):
    pets: list[Animal]
    at: AwareDatetime | None = None
    anything: Any = None


@dataclass(frozen=True)
class Delete:
    user: int


@dataclass(frozen=True)
class Suspend:
    user: int


@dataclass
class Scaled:
    cents: int
    factor: InitVar[int] = 100
    label: str = field(init=False)

    def __post_init__(self, factor):
        self.cents *= factor
        self.label = f"x{factor}"
        self.half = Decimal(self.cents) / 2

    @functools.cached_property
    def lock(self):
        return threading.Lock()


@dataclass
class Plan:
    user: int

    def __post_init__(self):
        self.actions = [Delete(self.user)]


@dataclass(slots=True, frozen=True)
class Pair(Generic[T]):
    left: T
    right: "Pair[T] | None" = None


@pydantic.dataclasses.dataclass
class Checked:
    cents: Cents


@attrs.frozen(cache_hash=True)
class Converted:
    cents: int = attrs.field(converter=lambda euros: euros * 100)
    _code: str = "a"


class Packed(msgspec.Struct, rename="camel", omit_defaults=True):
    total_cents: int
    at: datetime | None = None

    def __post_init__(self):
        self.total_cents *= 100


class Row(msgspec.Struct, array_like=True, frozen=True, tag=True):
    key: str | UUID


class Span(NamedTuple):
    start: date | datetime
    end: date | str


class Job(TypedDict):
    action: Delete | Suspend


def hidden():
    value = Hidden(unitPrice=2, day=date(2030, 1, 2), colour=Colour.RED, memo="m", more=(1, ID))
    value._seen.append(date(2030, 1, 1))
    return value


Tree = TypeAliasType("Tree", "list[Tree] | Delete | Suspend")
AUTUMN = datetime(2030, 10, 27, 2, 30, tzinfo=PARIS, fold=1)

#: An annotation and a value, by name.
CASES = {
    "before": (Price, Price(cents=19.99)),
    "hashed": (Account, Account(password="secret")),
    "modes": (Modes, Modes(after=1, wrap=1, plain=1, each={"a": [1]}, url="https://a.example/")),
    "parameter": (Cents, 5),
    "parameters": (list[Cents], [5]),
    "guarded_list": (Annotated[list[Price], AfterValidator(list.clear)], [Price(cents=0.13)]),
    "nested": (dict[str, list[Price | None]], {"a": [Price(cents=1), None]}),
    "unset": (Change, Change(name="Bea")),
    "set_to_default": (list[Change], [Change(name="Bea", email=None), Change()]),
    "factory": (Stamped, Stamped.model_construct(set(), id=ID, note=None)),
    "hidden": (Hidden, hidden()),
    "serializer": (Version, Version(major=1, minor=2)),
    "lock": (Guarded, Guarded(cents=1)),
    "custom": (Custom, Custom(cents=1, handle="a")),
    "root": (Total, Total(3)),
    "generic": (Box[Price], Box[Price](item=Price(cents=1))),
    "bare_generic": (Box[Delete | Suspend], Box(item=Suspend(1))),
    "subclass": (Animal, Dog(name="Rex", tricks=2)),
    "subclass_field": (Home, Home(pets=[Dog(name="Rex", tricks=2)], at=AUTUMN)),
    "any_field": (Home, Home(pets=[], anything={1: (ID, {b"a"}, AUTUMN)})),
    "first_arm": (Delete | Suspend, Delete(7)),
    "second_arm": (Delete | Suspend, Suspend(7)),
    "set_of_arms": (frozenset[Delete | Suspend], frozenset({Suspend(1), Delete(1), Delete(2)})),
    "alias": (Tree, [[Suspend(1)], Delete(2)]),
    "new_type": (NewType("Cost", Price), Price(cents=2)),
    "post_init": (Scaled, Scaled(2, 10)),
    "derived": (Plan, Plan(1)),
    "generic_dataclass": (Pair[str | UUID], Pair(ID, Pair(str(ID)))),
    "pydantic_dataclass": (Checked, Checked(2)),
    "attrs": (set[Converted], {Converted(2, "b")}),
    "struct": (list[Packed], [Packed(2), Packed(2, AUTUMN)]),
    "array_struct": (list[Row], [Row(ID), Row(str(ID))]),
    "named_tuple": (Span, Span(datetime(2030, 1, 2, tzinfo=UTC), "2030-01-02")),
    "typed_dict": (Job, {"action": Suspend(1)}),
    "text_or_id": (str | UUID, str(ID)),
    "id_or_text": (str | UUID, ID),
    "days": (list[date | datetime | str], [date(2030, 1, 2), AUTUMN, "2030-01-02"]),
    "datetime_for_date": (date, AUTUMN),
    "numbers": (list[float | int | Decimal | bool], [1, 1.0, Decimal("1.50"), True]),
    "collections": (list[list[int] | tuple[int, ...] | set[int]], [[1], (1,), {1}]),
    "sequence": (Sequence[str | UUID], (ID, str(ID))),
    "by_items": (list[UUID] | list[str], [str(ID)]),
    "lists_of_arms": (list[Delete] | list[Suspend], [Suspend(1)]),
    "enums": (list[str | Colour | int | Level], ["red", Colour.RED, 1, Level.LOW]),
    "int_enum": (int | Level, Level.LOW),
    "literal": (list[Literal["red", Colour.RED]], [Colour.RED, "red"]),
    "tuple_enum": (Planet, Planet.EARTH),
    "flags": (Access, Access.READ | Access.WRITE),
    "bytes": (list[str | bytes], ["test", b"test", b"\xff"]),
    "zone": (datetime, AUTUMN),
    "naive_fold": (list[datetime], [AUTUMN.replace(tzinfo=None)]),
    "old_offset": (list[datetime], [datetime(1900, 1, 1, tzinfo=PARIS)]),
    "time": (time, time(9, 30, tzinfo=PARIS)),
    "zones": (tuple[ZoneInfo, timezone], (PARIS, timezone(timedelta(hours=-3)))),
    "keys": (dict[int | str | date, int], {1: 1, "2": 2, date(2030, 1, 2): 3, "2030-01-03": 4}),
    "enum_keys": (Mapping[Level | float, int], collections.OrderedDict({Level.LOW: 1, 2.5: 2})),
    "odd_keys": (
        dict[bool | tuple[int, date] | Delete | Planet | None, int],
        {True: 1, None: 2, (1, date(2030, 1, 2)): 3, Delete(1): 4, Planet.EARTH: 5},
    ),
    "default_dict": (Mapping[str, list[int]], collections.defaultdict(list, a=[1])),
    "counter": (collections.Counter[str], collections.Counter("aab")),
    "deque": (collections.deque[int], collections.deque([1], maxlen=2)),
    "paths": (list[str | PurePath], ["a", Path("a"), PurePosixPath("a")]),
    "others": (
        tuple[Fraction, complex, range, re.Pattern],
        (Fraction(1, 3), 1 + 2j, range(1, 9, 2), re.compile("a+", re.IGNORECASE)),
    ),
    "before_parameter": (Annotated[list[str], BeforeValidator(sorted)], ["b", "a"]),
    "like_a_box": (dict[str, Any], {"$value": "\t \t"}),
}


def state(value):
    """All that a handler could tell about a value, as text."""
    kind = type(value).__name__
    if isinstance(value, BaseModel):
        parts = [dict(value), value.model_fields_set, value.__pydantic_private__]
        return f"{kind}{state(parts)}"
    if dataclasses.is_dataclass(value):
        parts = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return f"{kind}{state(parts | getattr(value, '__dict__', {}))}"
    if isinstance(value, msgspec.Struct):
        return f"{kind}{state(msgspec.structs.asdict(value))}"
    if attrs.has(type(value)):
        return f"{kind}{state(attrs.asdict(value, recurse=False))}"
    if isinstance(value, Mapping):
        items = [f"{state(key)}: {state(item)}" for key, item in value.items()]
        return f"{kind}({getattr(value, 'default_factory', '')}{', '.join(items)})"
    if isinstance(value, set | frozenset):
        return f"{kind}({', '.join(sorted(map(state, value)))})"
    if isinstance(value, list | tuple):
        return f"{kind}({', '.join(map(state, value))})"
    if type(getattr(value, "tzinfo", None)).__name__ == "TzInfo":
        value = value.replace(tzinfo=timezone(value.utcoffset()))  # pydantic's own fixed offset
    return kind if kind == "lock" else repr(value)


app = App()


@app.task
def quote(price: Price) -> Price:
    return price


Everything = tuple[tuple(annotation for annotation, _ in CASES.values())]
EVERYTHING = tuple(value for _, value in CASES.values())


@app.task(isolation="process", max_attempts=1)
def isolated(value: Everything) -> Everything:
    [earlier] = current_task().dependency_results(shape=Everything)
    assert state(earlier) == state(value)
    return current_task().step("same", lambda: value, shape=Everything)


@app.task
def everything(value: Everything) -> Everything:
    return value


@app.task(max_attempts=1)
def replayed(value: Everything, gate: str) -> list[str]:
    stored = current_task().step("same", lambda: value, shape=Everything)
    Path(gate).read_text()
    return [state(value), state(stored)]


@app.task
def delete(user: int) -> Delete:
    return Delete(user)


@app.task
def suspend(user):
    return Suspend(user)


@app.task
def actions() -> list[Delete | Suspend]:
    return current_task().dependency_results(shape=Delete | Suspend)


@app.task
def zoned(when: datetime) -> datetime:
    earlier = current_task().dependency_results(shape=datetime)
    assert all(each.tzinfo is when.tzinfo for each in earlier)
    return current_task().step("same", lambda: when, shape=datetime)


@app.task
def scheduled(price: Price) -> Price:
    return price


app.schedule("prices", "scheduled", args=[Price(cents=19.99)], every=1)
