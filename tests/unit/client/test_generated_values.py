"""The rule for values, as a property of generated types. A failure names its seed."""

import dataclasses
import enum
import json
import random
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Annotated, NamedTuple, Union
from uuid import UUID
from zoneinfo import ZoneInfo

import attrs
import msgspec
import pytest
from pydantic import AfterValidator, ConfigDict, Field, create_model

from synthorg.serialization.encoding import Reliance, encode_value
from tests.support.apps.values import state
from tests.support.values import arrives, returns, sent

ZONES = [None, UTC, timezone(timedelta(hours=5.5)), ZoneInfo("Europe/Paris"), ZoneInfo("UTC")]
#: Each of these is also how a value of another type is written.
TEXTS = ["", "a", "1", "1.5", "2030-10-27", "02:30:00", str(UUID(int=1)), "YQ==", "P1D", "é\t"]


class Types:
    """Each method returns an annotation and a function that makes values of it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.count = 0
        # A model cannot hold a struct or an attrs class.
        self.in_model = False

    def name(self):
        self.count += 1
        return f"Type{self.count}"

    def any(self, depth):
        kinds = [self.union, self.union, self.collection, self.mapping, self.model, self.record]
        return self.random.choice([*kinds, self.leaf] if depth else [self.leaf])(depth - 1)

    def leaf(self, _depth=0):
        pick = self.random.choice

        def clock():
            return time(2, 30, 0, pick([0, 5]), pick(ZONES), fold=pick([0, 1]))

        base = pick([enum.Enum, enum.StrEnum, enum.IntEnum, enum.Flag])
        values = {enum.StrEnum: ["a", "1"], enum.Enum: ["a", (1, 2)]}.get(base, [1, 2])
        members = base(self.name(), dict(zip("AB", values, strict=True)))
        return pick(
            [
                (int, lambda: pick([0, 1, -(10**30)])),
                (float, lambda: pick([1.0, 1.5, -0.0, 1e300])),
                (bool, lambda: pick([True, False])),
                (str, lambda: pick(TEXTS)),
                (str, lambda: pick(TEXTS)),
                (bytes, lambda: pick(TEXTS).encode()),
                (Decimal, lambda: Decimal(pick(["1", "1.50", "1E+3"]))),
                (UUID, lambda: UUID(int=1)),
                (Path, lambda: Path("a")),
                (date, lambda: date(2030, 10, 27)),
                (datetime, lambda: datetime.combine(date(2030, pick([3, 10]), 27), clock())),
                (time, clock),
                (timedelta, lambda: timedelta(pick([1, -400]), 0, pick([0, 1]))),
                (members, lambda: pick(list(members))),
            ]
        )

    def union(self, depth):
        arms = [self.any(depth) for _ in range(self.random.randint(2, 3))]
        arms += [(None, lambda: None)] * self.random.randint(0, 1)
        return Union[tuple(arm for arm, _ in arms)], lambda: self.random.choice(arms)[1]()  # noqa: UP007

    def collection(self, depth):
        kind = self.random.choice([list, tuple, Sequence, frozenset])
        item, make = self.union(0) if kind is frozenset else self.any(depth)
        build = self.random.choice([list, tuple]) if kind is Sequence else kind
        annotation = tuple[item, ...] if kind is tuple else kind[item]
        return annotation, lambda: build(make() for _ in range(self.random.randint(0, 3)))

    def mapping(self, depth):
        keys = {str: TEXTS, int: [1, 2], date: [date(2030, 10, 27)], UUID: [UUID(int=1)]}
        keys |= {bool | None: [True, None], tuple[int, str | UUID]: [(1, "a"), (1, UUID(int=1))]}
        key = self.random.choice(list(keys))
        item, make = self.any(depth)
        return dict[key, item], lambda: {self.random.choice(keys[key]): make() for _ in range(2)}

    def fields(self, depth):
        return {name: self.any(depth) for name in "ab"[: self.random.randint(1, 2)]}

    def model(self, depth):
        outer, self.in_model = self.in_model, True
        fields, flip = self.fields(depth), lambda: self.random.random() < 0.5
        self.in_model = outer
        base = create_model(
            self.name(),
            __config__=ConfigDict(extra=self.random.choice(["ignore", "forbid"])),
            n=(Annotated[int, AfterValidator(lambda n: n + 1)] if flip() else int, 0),
            **{
                name: (annotation, Field(alias=name.upper(), exclude=flip() and flip()))
                for name, (annotation, _) in fields.items()
            },
        )
        kind = create_model(self.name(), __base__=base, more=(int, 3)) if flip() else base

        def make():
            value = kind.model_construct(**{name: each() for name, (_, each) in fields.items()})
            if flip():
                value.n = self.random.randint(0, 1)
            return value

        return base, make

    def record(self, depth):
        fields, name = self.fields(depth), self.name()
        hints = [(key, annotation) for key, (annotation, _) in fields.items()] + [("n", int)]

        def convert(self):
            self.n += 1

        post_init = self.random.choice([{}, {"__post_init__": convert}])
        kind = self.random.choice(
            [
                lambda: dataclasses.make_dataclass(name, hints, namespace=post_init),
                lambda: msgspec.defstruct(name, hints, namespace=post_init, rename="upper"),
                lambda: attrs.make_class(name, {k: attrs.field(type=hint) for k, hint in hints}),
                lambda: NamedTuple(name, hints),
            ][:: 3 if self.in_model else 1]
        )()
        return kind, lambda: kind(*(make() for _, make in fields.values()), 1)


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_any_value_arrives_and_returns_as_in_a_plain_call(first):
    for seed in range(first, first + 50):
        annotation, make = Types(seed).any(3)
        for value in (make(), make()):
            assert state(arrives(annotation, value)) == state(value), seed
            assert state(returns(annotation, value)) == state(value), seed
            plain = encode_value([value], "", Reliance.KEYS)
            assert json.loads(sent(annotation, value)) == json.loads(plain), seed
