import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synthorg.errors import InvalidRequest, RequestError, TooLarge
from synthorg.tasks.incoming import id_in, parse_incoming
from synthorg.tasks.protocol import Heartbeat, Transitions
from synthorg.tasks.schedules import ScheduleSpec
from synthorg.tasks.submission import parse_many, parse_one
from synthorg.tasks.validation import MIB, check_value, decode

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


def body(extra):
    return b'{"name": "job", ' + extra + b"}"


@given(JSON)
def test_any_value_is_kept_as_sent_or_refused_by_name(value):
    text = json.dumps([value])
    try:
        outcome = parse_one(body(b'"args": ' + text.encode())).args
    except InvalidRequest as error:
        outcome = error
    assert outcome == text or outcome.field.startswith("args")


@settings(max_examples=200)
@given(st.sampled_from(["id", "args", "delay", "run_at", "tenant", "depends_on", "trace"]), JSON)
def test_no_value_in_any_field_raises_anything_but_a_refusal(field, value):
    try:
        outcome = parse_one(json.dumps({"name": "job", field: value}).encode()).submission.name
    except RequestError as error:
        outcome = error.status
    assert outcome in ("job", 422)


@pytest.mark.parametrize(
    ("data", "field", "problem"),
    [
        (b"{}", "name", "required"),
        (b"[]", "body", "expected `object`"),
        (b'{"name": "job",', "body", "line 1, column 16"),
        (b'{"name": "\xff"}', "body", "byte 10 is not UTF-8"),
        (body(b'"priorty": "high"'), "priorty", "did you mean 'priority'"),
        (body(b'"priority": "top"'), "priority", "one of critical, high, low, normal"),
        (body(b'"args": {}'), "args", "expected an array"),
        (body(b'"kwargs": {"a": [NaN]}'), "kwargs.a[0]", "no NaN"),
        (body(b'"args": [1e999]'), "args", "too large"),
        (body(b'"args": ["\\ud800"]'), "args[0]", "surrogate"),
        (body(b'"args": ["\xff"]'), "args", "UTF-8"),
        (body(b'"max_attempts": 0'), "max_attempts", ">= 1"),
        (body(b'"delay": 1, "run_at": "2030-01-01T00:00:00Z"'), "delay", "not both"),
        (body(b'"run_at": "2030-01-01T00:00:00"'), "run_at", "timezone"),
        (body(b'"run_at": "0001-01-01T00:00:00+10:00"'), "run_at", "1970"),
        (body(b'"tenant": "a\\u0000"'), "tenant", "NUL"),
        (body(b'"args": ' + b"[" * 102 + b"]" * 102), "args", "100 levels"),
    ],
)
def test_a_refusal_names_the_field_and_the_cause(data, field, problem):
    with pytest.raises(InvalidRequest, match=problem) as refusal:
        parse_one(data)
    assert refusal.value.field == field


@pytest.mark.parametrize("field", ["id", "queue", "tier"])
@pytest.mark.parametrize("text", ["a.b", "*", ">", "a b", "a\n", "", "é"])
def test_what_goes_into_a_subject_is_one_plain_token(field, text):
    with pytest.raises(InvalidRequest, match=f"^{field}: expected 1 to"):
        parse_one(json.dumps({"name": "job", field: text}).encode())


def test_limits_are_exact():
    assert check_value(b"[" * 100 + b"]" * 100, "result")
    assert check_value(b'"' + b"x" * (4 * MIB - 2) + b'"', "result")
    for depth in (101, 100_000):
        with pytest.raises(InvalidRequest, match="100 levels"):
            check_value(b"[" * depth + b"]" * depth, "result")
    with pytest.raises(TooLarge, match="4 MiB"):
        check_value(b'"' + b"x" * (4 * MIB - 1) + b'"', "result")
    half = b'"' + b"x" * 2 * MIB + b'"'
    with pytest.raises(TooLarge):
        parse_one(body(b'"args": [' + half + b'], "kwargs": {"a": ' + half + b"}"))
    assert len(parse_many(json.dumps({"tasks": [{"name": "a"}] * 5000}).encode())) == 5000
    with pytest.raises(TooLarge, match="tasks: more than the limit of 5,000"):
        parse_many(json.dumps({"tasks": [{}] * 5001}).encode())


@pytest.mark.parametrize(
    ("parse", "start", "item", "end", "field"),
    [
        (parse_many, b'{"tasks": [', b"0", b"]}", "tasks"),
        (parse_many, b'{"tasks": [{"depends_on": [', b'"ab"', b"]}]}", "tasks[0].depends_on"),
        (Transitions, b'{"reports": [', b'{"id":"a","lease":"b"}', b"]}", "reports"),
        (Heartbeat, b'{"leases": [', b'["",""]', b"]}", "leases"),
        (ScheduleSpec, b'{"task": {"depends_on": [', b'"ab"', b"]}}", "task.depends_on"),
    ],
)
def test_a_huge_list_is_refused_without_being_built(parse, start, item, end, field):
    data = start + (item + b",") * (8 * MIB // len(item + b",")) + item + end
    tracemalloc.start()
    try:
        with pytest.raises(TooLarge) as refusal:
            decode(data, parse) if isinstance(parse, type) else parse(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert refusal.value.field == field
    assert peak < 3 * len(data)


def test_a_users_own_long_list_is_no_crowd():
    zeros = b'{"name": "job", "args": [' + b"0," * 600_000 + b"0]}"
    assert len(parse_many(b'{"tasks": [' + zeros + b"]}")) == 1
    assert decode(b'{"task": ' + zeros + b"}", ScheduleSpec).task.name == "job"


def test_an_error_in_a_batch_says_which_task():
    with pytest.raises(InvalidRequest) as refusal:
        parse_many(b'{"tasks": [{"name": "a"}, {"name": "b", "delay": -1}]}')
    assert refusal.value.field == "tasks[1].delay"


def test_the_digest_follows_content_and_never_changes():
    digest = parse_one(body(b'"kwargs": {"a": 1, "b": 2}')).digest
    assert digest == parse_one(body(b'"args": [], "id": "x", "kwargs": {"b":2,"a":1}')).digest
    assert digest != parse_one(body(b'"kwargs": {"a": 1, "b": 3}')).digest
    assert digest.hex() == "5343ffa8ee319046"


def test_the_other_spellings_work_over_nats_but_not_twice():
    data = b'{"task_id": "t", "worker_type": "job", "payload": {"a": 1}, "model_tier": "local"}'
    checked = parse_incoming(data)
    given = checked.submission
    assert (given.id, given.name, given.tier, checked.kwargs) == ("t", "job", "local", '{"a": 1}')
    with pytest.raises(InvalidRequest, match="another spelling of name"):
        parse_incoming(body(b'"worker_type": "job"'))
    found = [id_in(each) for each in (b'{"task_id": "t"}', b'{"id": "a.b"}', b"{}", b"\xff")]
    assert found == ["t", None, None, None]
