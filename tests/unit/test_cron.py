"""Cron's spellings, and its times wherever clocks change."""

import random
from datetime import datetime, timedelta
from itertools import islice, takewhile
from zoneinfo import ZoneInfo

import pytest

from synthorg.errors import InvalidRequest
from synthorg.tasks.cron import oversized_step
from synthorg.tasks.schedules import ScheduleSpec, check_schedule, ticks_after
from synthorg.tasks.submission import Submission

#: Changes at midnight, of half an hour, of two hours, at a quarter to, and of a whole day.
ZONES = [
    ("Europe/Paris", 2030),
    ("America/New_York", 2030),
    ("America/Santiago", 2030),
    ("America/Havana", 2030),
    ("Europe/Dublin", 2030),
    ("Australia/Lord_Howe", 2030),
    ("Antarctica/Troll", 2030),
    ("Pacific/Chatham", 2030),
    ("Africa/Casablanca", 2022),
    ("Pacific/Apia", 2011),
]
STEP = 900


def spec(cron, **fields):
    return ScheduleSpec(Submission("job"), cron, **fields)


def clock(zone, moment):
    return datetime.fromtimestamp(moment, zone).replace(tzinfo=None)


def changes(zone, year):
    start = int(datetime(year, 1, 1, tzinfo=zone).timestamp())
    hours = range(start, start + 366 * 86400, 3600)
    return [at for at in hours if clock(zone, at + 3600) - clock(zone, at) != timedelta(hours=1)]


def by_watching_the_clock(zone, start, end, hours, minutes, second, fixed):
    def matches(shown):
        return shown.hour in hours and shown.minute in minutes

    ticks, latest = set(), clock(zone, start - STEP)
    for at in range(start, end, STEP):
        shown = clock(zone, at)
        if matches(shown) and (shown > latest or not fixed):
            ticks.add(at + second)
        while (latest := latest + timedelta(seconds=STEP)) < shown:
            ticks |= {at} if fixed and matches(latest) else set()
        latest = max(shown, latest - timedelta(seconds=STEP))
    return sorted(ticks)


@pytest.mark.parametrize(("name", "year"), ZONES)
def test_a_fixed_time_fires_once_and_a_wildcard_in_every_real_hour(name, year):
    zone, chance = ZoneInfo(name), random.Random(name)
    found = changes(zone, year)
    assert len(found) >= 2
    for change in found * 25:
        near = [(clock(zone, change).hour + n) % 24 for n in range(-1, 4)]
        hours, minutes = chance.sample(near, 2), chance.sample([0, 15, 30, 45], 2)
        hour = chance.choice(["{},{}".format(*hours)] * 3 + ["*", "0-23", "*/2"])
        hours = {"*": range(24), "0-23": range(24), "*/2": range(0, 24, 2)}.get(hour, hours)
        second = chance.choice([None, 0, 20])
        cron = f"{'' if second is None else second} {minutes[0]},{minutes[1]} {hour} * * *"
        start, end = change - 86400, change + 86400
        expected = by_watching_the_clock(zone, start, end, hours, minutes, second or 0, "," in hour)
        # A server may start, and plan its next tick, at any moment.
        for moment in (start, change + chance.uniform(-7200, 10800), change + 3599, change + 3600):
            ticks = takewhile(float(end).__gt__, ticks_after(spec(cron, timezone=name), moment))
            assert list(ticks) == [tick for tick in expected if tick > moment], (cron, moment)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("@midnight", "0 0 * * *"),
        (" @Annually ", "0 0 1 1 *"),
        ("@HOURLY", "0 * * * *"),
        ("0 0 12 * * ?", "0 12 * * *"),
        ("0 12 ? * 1", "0 12 * * 1"),
        ("0 0 12 ? * mon-Fri *", "0 12 * * 1-5"),
        ("0 0 12 ? * FRI#2", "0 12 * * 5#2"),
        ("0 0 * * FRIL", "0 0 * * 5L"),
        ("0\t9  * * Tuesday, thurs", "0 9 * * 2,4"),
        ("0 9 1 january,Sept *", "0 9 1 1,9 *"),
        ("0 9 * * 7", "0 9 * * 0"),
        ("0 9 * * sat-sun", "0 9 * * 0,6"),
        ("0 9 * * MON-SUN", "0 9 * * *"),
        ("0 22-1 1 nov-feb *", "0 0,1,22,23 1 1,2,11,12 *"),
        ("CRON_TZ=Asia/Tokyo 0 9 * * *", "0 0 * * *"),
        ("TZ=Asia/Tokyo @daily", "0 15 * * *"),
        ("@every 1h30m", None),
    ],
)
def test_a_spelling_fires_as_its_plain_form_does(written, plain):
    check_schedule(spec(written), 0)
    same = spec(plain, every=None if plain else 5400)
    assert list(islice(ticks_after(spec(written), 0), 30)) == list(islice(ticks_after(same, 0), 30))


@pytest.mark.parametrize(
    ("written", "problem"),
    [
        ("@reboot", "on_startup"),
        ("@dialy", "did you mean '@daily'"),
        ("@every 5", "takes a duration"),
        ("@every 1M", "takes a duration"),
        ("@every 0s", "takes a duration"),
        ("0 0 12 ? * 2", "ambiguous, since 1 is Sunday in Quartz"),
        ("0 12 * * ? *", "there is no year"),
        ("0 0 12 * * ? 2031", "the year"),
        ("0 24 * * *", r"24 does not fit the hour \(0 to 23\)"),
        ("0 30-2 * * *", "does not fit the hour"),
        ("0 3 * *", "five or six fields"),
        ("CRON_TZ=Asia/Tokyo 0 9 * * *", "names the zone Asia/Tokyo, but timezone is Europe/Paris"),
    ],
)
def test_what_has_no_single_meaning_is_refused(written, problem):
    with pytest.raises(InvalidRequest, match=f"^cron: .*{problem}"):
        check_schedule(spec(written, timezone="Europe/Paris"), 0)


def test_a_step_longer_than_its_field_is_explained():
    assert "only the minute 0" in oversized_step("*/90 * * * *")
    assert oversized_step("*/60 * * * *") is None
