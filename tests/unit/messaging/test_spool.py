import contextlib
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from synthorg.messaging import SpoolError, SpoolFull
from synthorg.spool import Drained, Rejection, Spool, SpoolEvent, drain


def events(*ids):
    return [SpoolEvent(str(each), "label", b"body") for each in ids]


def ids(stored):
    return [event.id for event in stored]


@pytest.fixture
def spool():
    with contextlib.closing(Spool("spool.db", max_events=1000)) as spool:
        yield spool


def test_it_drains_oldest_first_100_at_a_time(spool):
    spool.append("a", events(*range(250)))
    spool.append("a", events(7))
    spool.append("b", events("other"))
    batches = []

    def send(batch):
        batches.append(ids(batch))
        assert spool.find("a", batch[0].id), "deleted before it was confirmed"
        return [None] * len(batch)

    assert drain(spool, "a", send) is Drained.EMPTY
    assert batches == [ids(events(*range(n, min(n + 100, 250)))) for n in (0, 100, 200)]
    assert ids(spool.events()) == ["other"]


def test_an_outage_is_no_refusal(spool):
    def send(batch):
        raise ConnectionError

    spool.append("a", events(1))
    for _ in range(5):
        with pytest.raises(ConnectionError):
            drain(spool, "a", send)
    assert [event.refusals for event in spool.events()] == [0]


def test_three_refusals_make_a_dead_letter_that_can_be_replayed(spool):
    def send(batch):
        return [Rejection("no")] if batch[0].id == "bad" else [None] * len(batch)

    spool.append("a", events("bad", "good"))
    endings = [drain(spool, "a", send) for _ in range(3)]
    assert endings == [Drained.REFUSED, Drained.REFUSED, Drained.EMPTY]
    assert [(each.id, each.error) for each in spool.events(dead=True)] == [("bad", "no")]
    spool.append("a", events("newer"))
    assert spool.replay() == ["bad"]
    assert ids(spool.events()) == ["newer", "bad"]
    assert spool.purge() == []
    assert spool.purge(["newer"], dead=False) == ["newer"]
    assert [(each.waiting, each.dead) for each in spool.counts()] == [(1, 0)]


def test_a_damaged_row_is_set_aside(spool):
    spool.append("a", events(1, 2))
    with contextlib.closing(sqlite3.connect("spool.db")) as sql, sql:
        sql.execute("UPDATE events SET body = 'rot' WHERE id = '1'")
    assert drain(spool, "a", lambda batch: [None] * len(batch)) is Drained.EMPTY
    assert ids(spool.events(dead=True)) == ["1"]


def test_producers_slow_down_past_half_and_are_refused_at_the_cap(spool):
    pauses = [spool.append("a", events(*range(n, n + 250))) for n in range(0, 1000, 250)]
    assert pauses == [0, 0, 0.25, 0.5]
    with pytest.raises(SpoolFull, match="cap of 1,000"):
        spool.append("a", events("over"))
    assert spool.waiting("a") == 1000


def test_dropping_the_oldest_is_counted():
    with contextlib.closing(Spool("spool.db", max_events=2, on_full="drop_oldest")) as spool:
        for number in range(5):
            spool.append("a", events(number))
        assert (ids(spool.events()), spool.counts()[0].dropped) == (["3", "4"], 3)


def test_a_destination_has_one_drainer(spool):
    spool.append("a", events(1))
    with contextlib.closing(Spool("spool.db")) as rival, rival.drain_lock("a"):
        assert drain(spool, "a", pytest.fail) is Drained.BUSY


def test_threads_can_create_and_fill_one_file():
    def fill(thread):
        with contextlib.closing(Spool("spool.db")) as own:
            for number in range(10):
                own.append("a", events(f"{thread}-{number}"))
            return own.waiting("a")

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(fill, range(4))) == 40


def test_a_file_that_is_no_spool_is_named_and_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("not a database\n" * 100)
    with contextlib.closing(sqlite3.connect("other.db")) as sql:
        sql.execute("CREATE TABLE mine (a)")
    for path in (tmp_path / "notes.txt", tmp_path / "other.db"):
        before = path.read_bytes()
        with pytest.raises(SpoolError, match=path.name):
            Spool(path).append("a", events(1))
        assert path.read_bytes() == before


def test_importing_it_loads_no_back_end():
    code = "import sys, synthorg.spool; print({'nats', 'zmq', 'pydantic'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
