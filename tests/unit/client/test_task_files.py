"""Files for `task submit --file`, however they were saved."""

import json
from pathlib import Path

import pytest

from synthorg import ConfigError
from synthorg.cli.taskfiles import read_tasks

CSV = 'city,note\nZürich,"a, b; c"\nLyon,"two\nlines"\n'
ROWS = [{"city": "Zürich", "note": "a, b; c"}, {"city": "Lyon", "note": "two\nlines"}]


def read(file, content, name="visit", defaults=None, **options):
    Path(file).write_bytes(content if isinstance(content, bytes) else content.encode())
    tasks = [
        json.loads(row.entry.body)
        for row in read_tasks(Path(file), name, defaults or {}, **options)
    ]
    return [{key: value for key, value in task.items() if key != "id"} for task in tasks]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("t.csv", CSV),
        ("t.json", json.dumps(ROWS, indent=1, ensure_ascii=False)),
        ("t.jsonl", "\n\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS)),
    ],
    ids=["csv", "json", "lines"],
)
def test_encodings_and_line_ends_change_nothing(file, text, encoding, newline):
    content = text.replace("\n", newline).encode(encoding)
    assert read(file, content) == [{"name": "visit", "kwargs": row} for row in ROWS]


@pytest.mark.parametrize(
    "text",
    [
        'city;note\nZürich;"a, b; c"\nLyon;"two\nlines"',
        'city\tnote\nZürich\ta, b; c\nLyon\t"two\nlines"\n',
        'sep=|\ncity|note\nZürich|a, b; c\nLyon|"two\nlines"\n',
        '\n,,\ncity, note,\nZürich, "a, b; c",\n\n,,\nLyon, "two\nlines",\n\n',
    ],
)
def test_every_dialect_gives_the_same_rows(text):
    assert [task["kwargs"] for task in read("t.csv", text)] == ROWS


def test_a_legacy_code_page_must_be_named():
    with pytest.raises(ConfigError, match=r"line 2: byte 0xfc .*--encoding"):
        read("t.csv", CSV.encode("cp1252"))
    assert read("t.csv", CSV.encode("cp1252"), encoding="cp1252")[0]["kwargs"] == ROWS[0]


def test_the_name_column_is_the_handler_only_if_none_is_given():
    assert read("t.csv", "name,n\nadd,1", None) == [{"name": "add", "kwargs": {"n": "1"}}]
    assert read("t.csv", "name\nAda; Bo") == [{"name": "visit", "kwargs": {"name": "Ada; Bo"}}]


@pytest.mark.parametrize(
    "text", ['{"name":"a"}', '[{"name":"a"}]', '{"tasks":\n[{"name":"a"}]}', '\n{"name":"a"}\n']
)
def test_json_may_be_a_task_a_list_or_a_batch(text):
    assert read("tasks.txt", text, None) == [{"name": "a"}]


def test_with_a_name_an_item_is_a_task_or_just_its_arguments():
    text = '[1, 2]\n"a\u2028b"\n{"queue": 1}\n{"args": [3], "queue": "own"}'
    assert read("t.jsonl", text, defaults={"queue": "flag"}) == [
        {"name": "visit", "queue": "flag", "args": [1, 2]},
        {"name": "visit", "queue": "flag", "args": ["a\u2028b"]},
        {"name": "visit", "queue": "flag", "kwargs": {"queue": 1}},
        {"name": "visit", "queue": "own", "args": [3]},
    ]


@pytest.mark.parametrize(
    ("text", "delimiter"), [("a;b\n1.250;2", ";"), ("a,b\n1.250,2", None), ("a;b\n0.250;2", None)]
)
def test_a_point_that_cannot_mark_thousands_is_kept(text, delimiter):
    Path("t.csv").write_text(text)
    [row] = read_tasks(Path("t.csv"), "add", {}, delimiter=delimiter)
    assert b'.250"' in row.entry.body


def test_numbers_keep_every_digit():
    Path("t.jsonl").write_text("[0.10000000000000000000001, 1.50]")
    [row] = read_tasks(Path("t.jsonl"), "add", {})
    assert b"[0.10000000000000000000001, 1.50]" in row.entry.body


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("t.csv", "a,b\n1,2\n\n1,2,3", "line 4: 3 cells, but the header on line 1 has 2"),
        ("t.csv", 'a,b\n"1\n",2\n1', "line 4: 1 cells"),
        ("t.csv", 'a,b\n1,"2\n3,4\n', "line 2: not valid CSV: a quote is never closed"),
        ("t.csv", "a,a\n1,2", "line 1: there are two columns called 'a'"),
        ("t.csv", "a,,b\n1,2,3", "line 2: column 2 has a value, but no name"),
        ("t.csv", "a,b\n1,2\na,b\n3,4", "line 3: this repeats the header"),
        ("t.csv", "Report\na,b\n1,2", "line 2: .*remove any title"),
        ("t.csv", "Report\na;b\n1;2\n", "remove any title"),
        ("t.csv", "a;b\n1;2\n1.000;3", "line 3: the point in 1.000 may mark thousands"),
        ("t.jsonl", '[\n{"a": 1}\n]', "rename it to .json"),
        ("t.csv", "a,b\n", "holds no tasks"),
        ("t.csv", "PK\x03\x04\x00\x00", "not a text file"),
        ("t.json", "", "holds no tasks"),
        ("t.json", '[\n{"a": 1},\n{"a": }\n]', "line 3: not valid JSON"),
        ("t.json", '[\n{"a": 1},\n{"a": 2}\n', "line 3: not valid JSON"),
        ("t.json", "[" * 100_000, "nested deeper"),
        ("t.json", '[{"a": 1}, {"args": [], "qeue": "x"}]', "item 2: qeue: .*did you mean 'queue'"),
        ("t.jsonl", '[1]\n\n{"a": NaN}', "line 3: not valid JSON: JSON has no NaN"),
        ("t.jsonl", "[1]\n[1e999]", "line 2: args: a number is too large"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_its_line_and_cause(file, text, message):
    with pytest.raises(ConfigError, match=message):
        read(file, text)
