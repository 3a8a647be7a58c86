import itertools
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from synthorg.errors import InvalidRequest
from synthorg.tasks.schedules import (
    MAX_CATCH_UP,
    ScheduleSpec,
    check_schedule,
    due_ticks,
    ticks_after,
)
from synthorg.tasks.submission import Submission

#: The zone, the day, and a local time that the change skips or repeats.
CHANGES = [
    ("Europe/Paris", "2030-03-31", "30 2"),
    ("Europe/Paris", "2030-10-27", "30 2"),
    ("America/New_York", "2030-03-10", "30 2"),
    ("America/New_York", "2030-11-03", "30 1"),
]


def spec(**fields):
    return ScheduleSpec(**{"task": Submission("job"), **fields})


def fired_around(zone, day, cron, restart):
    """Fire a schedule for three days, ten minutes at a time. A restart plans from the present."""
    schedule = spec(cron=cron, timezone=zone)
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    now, end = ((midnight + timedelta(days)).timestamp() - 1 for days in (-1, 2))
    next_at, fired = next(ticks_after(schedule, now)), []
    while (now := now + 600) <= end:
        if next_at <= now:
            ticks, next_at = due_ticks(schedule, next_at, now, up_since=0)
            fired += ticks
        if restart:
            next_at = next(ticks_after(schedule, now))
    return fired


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("zone", "day", "time"), CHANGES)
def test_across_a_clock_change_hourly_is_every_real_hour_and_daily_once(zone, day, time, restart):
    hourly = fired_around(zone, day, "0 * * * *", restart)
    assert {later - earlier for earlier, later in itertools.pairwise(hourly)} == {3600}
    assert len(hourly) == (71 if "-03-" in day else 73)
    daily = fired_around(zone, day, f"{time} * * *", restart)
    dates = [datetime.fromtimestamp(tick, ZoneInfo(zone)).date() for tick in daily]
    assert (len(dates), len(set(dates)), str(dates[1])) == (3, 3, day)


@pytest.mark.parametrize("timing", [{"every": 60}, {"cron": "* * * * *"}])
def test_catching_up_on_a_year_is_bounded_to_the_most_recent(timing):
    year = 365 * 86400
    ticks, following = due_ticks(spec(catch_up="all", **timing), 60, year + 30, year + 30)
    assert ticks == [year - 60 * n for n in reversed(range(MAX_CATCH_UP))]
    assert following == year + 60


@pytest.mark.parametrize("rule", ["latest", "all", "none"])
def test_ticks_that_a_busy_server_delayed_all_fire(rule):
    assert due_ticks(spec(every=1, catch_up=rule), 100, 102.5, 0) == ([100, 101, 102], 103)


@pytest.mark.parametrize(("rule", "ticks"), [("latest", [102]), ("none", [])])
def test_ticks_from_before_a_start_were_missed_however_short_the_downtime(rule, ticks):
    assert due_ticks(spec(every=1, catch_up=rule), 100, 102.5, 102.4) == (ticks, 103)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({}, "^cron: give either"),
        ({"cron": "@daily", "every": 1}, "^cron: give either"),
        ({"cron": "61 * * * *"}, "^cron: .*minute"),
        ({"cron": "0 0 30 2 *"}, "^cron: "),
        ({"cron": ""}, "^cron: "),
        ({"cron": "@daily", "timezone": "Europe/Pariss"}, "^timezone: .*'Europe/Paris'"),
        ({"cron": "@daily", "timezone": "Europe"}, "^timezone: "),
        ({"cron": "@daily", "timezone": "../x"}, "^timezone: "),
        ({"every": 1, "task": Submission("job", id="fixed")}, r"^task\.id: "),
    ],
)
def test_a_bad_schedule_is_refused_by_name(fields, problem):
    with pytest.raises(InvalidRequest, match=problem):
        check_schedule(spec(**fields), 0)
