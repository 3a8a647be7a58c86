"""A handler gets what a plain call would have given it, and the caller gets what it returned."""

import json
import threading
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Annotated, Any
from uuid import UUID

import numpy as np
import numpy.typing as npt
import pytest
from django.utils.functional import lazy, lazystr
from pydantic import AfterValidator, BaseModel, Field, create_model

from synthorg import App, InvalidRequest, TaskFailed, current_task
from synthorg.serialization import notes
from synthorg.serialization.classes import names_of
from synthorg.serialization.encoding import Reliance, encode_arguments, encode_value
from synthorg.serialization.notes import Note
from synthorg.serialization.shape import shape_for
from synthorg.testing import Harness
from tests.support.apps.values import (
    AUTUMN,
    CASES,
    ID,
    Animal,
    Cents,
    Change,
    Delete,
    Hidden,
    Home,
    Price,
    Stamped,
    Suspend,
    hidden,
    state,
)
from tests.support.values import arrives, returns, sent, taking


@pytest.mark.parametrize(("annotation", "value"), CASES.values(), ids=CASES)
def test_a_value_arrives_as_it_was_sent(annotation, value):
    assert state(arrives(annotation, value)) == state(value)
    assert state(returns(annotation, value)) == state(value)


@pytest.mark.parametrize(("annotation", "value"), CASES.values(), ids=CASES)
def test_other_readers_see_the_same_json_as_without_a_note(annotation, value):
    plain = json.loads(encode_value(value, "value", Reliance.KEYS))
    assert json.loads(sent(annotation, value)) == [plain]
    result = shape_for(annotation).write(value)
    assert notes.read_plain(result) == plain
    if isinstance(plain, list | dict):
        assert json.loads(result) == plain


class Plain(BaseModel):
    id: UUID
    at: datetime
    counts: dict[int, str]


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (Plain, Plain(id=ID, at=datetime(2030, 1, 2, tzinfo=UTC), counts={1: "a"})),
        (Delete, Delete(7)),
        (Delete | Suspend, Delete(7)),
        (set[date], {date(2030, 1, 2)}),
        (list[UUID], (ID,)),
        (Any, [Price(cents=1), AUTUMN, (1, 2)]),
        (date, "2030-01-02"),
    ],
)
def test_an_argument_that_json_alone_carries_has_nothing_added(annotation, value):
    assert sent(annotation, value) == encode_arguments([value], None)[0]


def test_a_value_that_is_not_yet_of_its_type_is_validated_once():
    assert arrives(Price, {"cents": 19.99}).cents == 1999
    mixed = arrives(list[Price], ({"cents": 1}, Price(cents=2)))
    assert [price.cents for price in mixed] == [100, 200]
    assert returns(Price, {"cents": 19.99}).cents == 1999


def test_validators_run_neither_at_submit_nor_in_the_worker():
    calls = []
    Counted = create_model("Counted", n=Annotated[int, AfterValidator(lambda n: calls.append(n))])
    value = Counted(n=1)
    assert returns(Counted, value) == value
    Counted = create_model(
        "Counted", n=Annotated[int, AfterValidator(lambda n: calls.append(n) or n)]
    )
    value = Counted(n=2)
    assert arrives(Counted, value) == value
    assert calls == [1, 2]


def test_a_parameter_s_validator_and_limits_may_still_refuse():
    def even(number):
        assert number % 2 == 0, "odd"
        return number

    with pytest.raises(InvalidRequest, match=r"value: .*odd"):
        arrives(Annotated[int, AfterValidator(even)], 3)
    with pytest.raises(InvalidRequest, match=r"value: .*odd"):
        arrives(Annotated[Delete, AfterValidator(lambda each: even(each.user))], Delete(3))
    with pytest.raises(InvalidRequest, match=r"value: .*at most 1"):
        arrives(Annotated[list[Price], Field(max_length=1)], [Price(cents=1)] * 2)


def test_json_that_was_edited_or_laid_out_with_tabs_is_validated():
    handler = taking(Price)
    edited = sent(Price, Price(cents=19.99)).replace(b"1999", b"13")
    with pytest.raises(InvalidRequest, match="not 13"):
        handler.decode_arguments(edited, b"{}")
    assert handler.decode_arguments(b'[\t{"cents":\t2}\t \t]', b"{}")[0] == (Price(cents=2),)


def forged(annotation, data, note):
    args = notes.attach(json.dumps([data]).encode(), Note(items=(note,)))
    return taking(annotation).decode_arguments(args, b"{}")[0][0]


@pytest.mark.parametrize(
    ("data", "fields", "field"),
    [
        ({"cents": "many"}, {}, "value.cents"),
        ({"cents": -1}, {}, "value.cents"),
        ({"cents": 1, "quantity": 0}, {}, "value.quantity"),
        ({"cents": 1, "quantity": 1}, {"quantity": Note(("tuple",), [1])}, "value.quantity"),
        ({"quantity": 1}, {}, "value.cents"),
    ],
)
def test_a_forged_note_breaks_no_type_or_constraint(data, fields, field):
    with pytest.raises(InvalidRequest) as raised:
        forged(Price, data, Note(names_of(Price), fields=fields))
    assert raised.value.field == field


def test_a_forged_note_reaches_no_other_class_or_attribute():
    assert forged(Delete, {"user": 1}, Note(names_of(Suspend))) == Delete(1)
    assert forged(Any, {"user": 1}, Note(names_of(Suspend))) == {"user": 1}
    assert forged(Delete, {"user": 1}, Note(("subprocess.Popen",))) == Delete(1)
    private = dict.fromkeys(["model_dump", "__class__", "cents"], Note(value="x"))
    price = forged(Price, {"cents": 1}, Note(names_of(Price), private=private))
    assert vars(price) == {"cents": 1, "quantity": 1}


def holding(name, value):
    made = hidden()
    setattr(made, name, value)
    return made


@pytest.mark.parametrize(
    ("annotation", "value", "message"),
    [
        (Hidden, holding("memo", threading.Lock()), "value.memo: a value of type lock"),
        (list[Hidden], [holding("_seen", object())], r"value\[0\]._seen: a value of type object"),
        (Price, Price.model_construct(cents=1, quantity=0), "value.quantity: .* greater than 0"),
    ],
)
def test_what_cannot_arrive_is_refused_at_submit_by_its_place(annotation, value, message):
    with pytest.raises(InvalidRequest, match=message):
        sent(annotation, value)
    assert type(returns(annotation, value)) is type(value)


@pytest.mark.parametrize("annotation", [Any, dict, tuple[date, dict]])
def test_a_key_that_would_arrive_as_text_is_refused(annotation):
    for way in (arrives, returns):
        with pytest.raises(InvalidRequest, match=r"\[1\]: a key of type tuple needs an annotation"):
            way(annotation, (date(2030, 1, 2), {(1, 2): 3}))


def test_links_that_a_class_makes_between_its_parts_are_made_again():
    class Line(BaseModel):
        n: int
        _order: Any = None

    class Order(BaseModel):
        lines: list[Line]

        def model_post_init(self, _context):
            for line in self.lines:
                line._order = self

    order = Order(lines=[Line(n=n) for n in range(3)])
    for got in (arrives(Order, order), returns(Order, order)):
        assert [(line.n, line._order is got) for line in got.lines] == [(n, True) for n in range(3)]


def test_the_two_sides_may_have_different_versions_of_a_class():
    old = create_model("Item", cents=Cents, gone=(int, 0))
    new = create_model("Item", cents=Cents, added=(int, 5), __module__="elsewhere")
    args = sent(old, old(cents=1, gone=1))
    [item], _ = taking(new).decode_arguments(args, b"{}")
    assert state(item) == state(new(cents=1))


def test_a_subclass_that_the_worker_has_not_loaded_arrives_as_its_base():
    note = Note(("Unloaded:1", *names_of(Price)))
    assert forged(Price, {"cents": 5, "more": 1}, note).cents == 5


@pytest.mark.parametrize(
    ("annotation", "value", "expected"),
    [
        (int, np.int64(7), 7),
        (
            Any,
            {np.int8(1): [np.float32(0.5), np.bool_(True), np.str_("a")]},
            {"1": [0.5, True, "a"]},
        ),
        (list[list[int]], np.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
        (np.uint8, np.uint8(7), np.uint8(7)),
        (np.ndarray, np.zeros((2, 0), "f4"), np.zeros((2, 0), "f4")),
        (npt.NDArray[np.int16], np.array([1, 2], "i2"), np.array([1, 2], "i2")),
        (np.datetime64, np.datetime64("2030-01-02"), np.datetime64("2030-01-02")),
        (Home, Home(pets=[], anything=np.int64(3)), Home(pets=[], anything=3)),
        (str, lazystr("Hello"), "Hello"),
        (int, lazy(lambda: 3, int)(), 3),
        (Any, {lazystr("key"): [lazystr("Hello")]}, {"key": ["Hello"]}),
        (Animal, Animal.model_construct(name=lazystr("Rex")), Animal(name="Rex")),
        (list[str], {"a": 1}.keys(), ["a"]),
    ],
)
def test_numpy_and_lazy_text_arrive_as_their_annotations_say(annotation, value, expected):
    assert state(arrives(annotation, value)) == state(expected)
    assert state(returns(annotation, value)) == state(expected)


def test_a_result_too_large_for_its_note_is_still_stored(caplog):
    value = Change(name="x" * (4 * 2**20 - 30))
    assert returns(Change, value) == value
    assert "plain JSON" in caplog.text


def run(handler, app, *before):
    with Harness(app) as harness:
        handle = app.chain(*before, handler.prepare())
        harness.drain(raise_errors=False)
        harness.advance(3600)
        harness.drain(raise_errors=False)
        return handle.result()


@pytest.mark.parametrize("is_async", [False, True])
def test_a_step_gives_the_same_on_its_first_run_and_on_a_retry(is_async):
    app, seen = App(), []

    def annotated() -> Price:
        return Price(cents=1)

    calls = {
        "annotated": (annotated, {}),
        "shaped": (lambda: Price(cents=1), {"shape": Price}),
        "arm": (lambda: Suspend(7), {"shape": Delete | Suspend}),
        "time": (lambda: AUTUMN, {"shape": datetime}),
        "plain": (lambda: Suspend(7), {}),
        "own": (lambda shape: shape, {"shape": (2, 3)}),
        "rest": (lambda **given: given["shape"].__name__, {"shape": Price}),
        "numpy": (np.ones, {"shape": (1,)}),
        "factory": (lambda: {"note": "a"}, {"shape": Stamped}),
    }

    def plain():
        seen.append([current_task().step(name, fn, **kw) for name, (fn, kw) in calls.items()])
        assert len(seen) == 2

    async def awaiting():
        task = current_task()
        seen.append([await task.astep(name, fn, **kw) for name, (fn, kw) in calls.items()])
        assert len(seen) == 2

    run(app.task(awaiting if is_async else plain), app)
    price = Price(cents=1)
    expected = [price, price, Suspend(7), AUTUMN, {"user": 7}, [2, 3], "Price", [1.0]]
    assert state(seen[0][:-1]) == state(expected)
    assert state(seen[1]) == state(seen[0])


def test_dependency_results_are_plain_or_of_their_shape():
    app, seen = App(), []

    @app.task
    def quote() -> Price:
        return Price(cents=19.99)

    @app.task
    def last():
        read = current_task().dependency_results
        seen.extend([read(), read(shape=Price), read(shape=quote), read(shape=[Price])])

    run(last, app, quote.prepare())
    assert state(seen) == state([[{"cents": 1999, "quantity": 1}], *[[Price(cents=19.99)]] * 3])


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda task: task.dependency_results(shape=Delete), r"dependency_results\[0\]: expected"),
        (lambda task: task.dependency_results(shape=[int, int]), "2 shapes for 1 results"),
        (lambda task: task.step("a", dict, shape=Price), "step 'a' .* result.cents"),
        (lambda task: task.step("a", lambda: 1, shape="Price"), "shape takes a type"),
    ],
)
def test_a_shape_that_does_not_fit_fails_the_task_and_says_why(read, message):
    app = App()
    first = app.task(name="first")(lambda: 1)
    with pytest.raises(TaskFailed, match=message):
        run(app.task(name="last")(lambda: read(current_task())), app, first.prepare())


def test_children_that_differ_only_in_their_class_have_different_ids():
    @dataclass
    class Order:
        action: Delete | Suspend
        price: Price

    price = Price(cents=1)
    one, other = (sent(Order, Order(action, price)) for action in (Delete(7), Suspend(7)))
    assert notes.identity(one) != notes.identity(other)
    assert notes.identity(sent(Price, price)) == encode_arguments([price], None)[0]
