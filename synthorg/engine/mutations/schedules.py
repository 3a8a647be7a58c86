"""Schedules. A tick's task and the schedule's next time are committed together."""

from itertools import islice

import msgspec
from msgspec import Raw

from synthorg.engine.batch import Batch, Mutation, to_json
from synthorg.engine.mutations.submit import CreateTasks
from synthorg.errors import NotFound, RequestError, Unavailable
from synthorg.logs import get_logger
from synthorg.store import schedules
from synthorg.store.schedules import ScheduleRecord
from synthorg.tasks import submission
from synthorg.tasks.record import FINAL
from synthorg.tasks.schedules import Schedule, ScheduleSpec, check_schedule, due_ticks, ticks_after
from synthorg.tasks.validation import within
from synthorg.tasks.views import optional_datetime, to_datetime

log = get_logger("synthorg.engine.scheduling")

_SCHEDULES_PER_RUN = 50


def unknown_schedule(name: str) -> NotFound:
    return NotFound(f"there is no schedule {name[:200]!r}", code="schedule_not_found")


def _spec(record: ScheduleRecord) -> ScheduleSpec:
    return msgspec.json.decode(record.spec, type=ScheduleSpec)


def describe(record: ScheduleRecord, conflict: str | None = None) -> Schedule:
    spec, first = _spec(record), record.next_at
    times = [] if first is None else [first, *islice(ticks_after(spec, first), 4)]
    fields = msgspec.json.decode(to_json(spec.task), type=dict[str, Raw])
    return Schedule(
        name=record.name,
        task={name: value for name, value in fields.items() if bytes(value) != b"null"},
        cron=spec.cron,
        every=spec.every,
        timezone=spec.timezone,
        catch_up=spec.catch_up,
        skip_if_running=spec.skip_if_running,
        app=record.app,
        next_times=[to_datetime(each) for each in times],
        last_tick=optional_datetime(record.last_tick),
        last_task_id=record.last_task_id,
        last_error=record.last_error,
        conflict=conflict,
    )


async def save_schedule(
    batch: Batch, name: str, spec: ScheduleSpec, app: str | None, old: ScheduleRecord | None
) -> ScheduleRecord:
    record = (old or ScheduleRecord(name, "", None, None))._replace(spec=to_json(spec), app=app)
    # Saying it again must not move its next tick, or restarts would starve a long interval.
    if old is None or _spec(old).timing != spec.timing:
        record = record._replace(next_at=next(ticks_after(spec, batch.now), None))
    await batch.write(schedules.save_schedule, record)
    batch.after_commit(lambda: batch.state.timers.wake("schedules"))
    batch.after_commit(lambda: batch.state.declarations.note_saved(name))
    return record


class PutSchedule(Mutation[tuple[ScheduleRecord, bool]]):
    """Returns the schedule, and whether it is new."""

    def __init__(self, name: str, spec: ScheduleSpec) -> None:
        self._name = name
        self._spec = spec

    async def apply(self, batch: Batch) -> tuple[ScheduleRecord, bool]:
        check_schedule(self._spec, batch.now)
        try:
            batch.state.router.check_tier(self._spec.task.tier)
        except RequestError as error:
            raise within("task", error) from None
        old = await batch.read(schedules.schedule, self._name)
        return await save_schedule(batch, self._name, self._spec, None, old), old is None


class DeleteSchedule(Mutation[None]):
    def __init__(self, name: str) -> None:
        self._name = name

    async def apply(self, batch: Batch) -> None:
        record = await batch.read(schedules.schedule, self._name)
        if record is None:
            raise unknown_schedule(self._name)
        await batch.write(schedules.delete_schedule, self._name)
        # Before the commit, or a sync later in this batch would put it back.
        declarations, app = batch.state.declarations, record.app or ""
        if declarations.note_removed(record):
            batch.undo.append(lambda: declarations.note_announced(app, [self._name]))
            message = "a removed schedule is still declared, and returns with the next worker"
            batch.after_commit(lambda: log.warning(message, schedule=self._name, app=app))


class FireSchedules(Mutation[int]):
    """Returns the number of tasks made."""

    async def apply(self, batch: Batch) -> int:
        made, up_since = 0, batch.state.up_since
        for record in await batch.read(schedules.due_schedules, batch.now, _SCHEDULES_PER_RUN):
            spec = _spec(record)
            ticks, following = due_ticks(spec, record.next_at or batch.now, batch.now, up_since)
            for tick in ticks:
                if spec.skip_if_running and await _is_busy(batch, record):
                    continue
                record = await _fire(batch, record, spec, tick)
                made += record.last_error is None
            await batch.write(schedules.save_schedule, record._replace(next_at=following))
        if (soonest := await batch.read(schedules.next_tick)) is not None:
            batch.after_commit(lambda: batch.state.timers.wake("schedules", soonest))
        return made


async def _is_busy(batch: Batch, record: ScheduleRecord) -> bool:
    if record.last_task_id is None:
        return False
    await batch.load([record.last_task_id])
    last = batch.get(record.last_task_id)
    return last is not None and (last.status not in FINAL or last.lease is not None)


async def _fire(
    batch: Batch, record: ScheduleRecord, spec: ScheduleSpec, tick: float
) -> ScheduleRecord:
    metadata = msgspec.json.decode(spec.task.metadata, type=dict[str, Raw] | None) or {}
    marks = {"schedule": record.name, "scheduled_for": to_datetime(tick)}
    task = msgspec.structs.replace(spec.task, metadata=Raw(to_json(metadata | marks).encode()))
    try:
        (accepted,) = await CreateTasks([submission.check(task)]).apply(batch)
    except Unavailable:
        raise
    except RequestError as error:
        log.error("a schedule could not make its task", schedule=record.name, cause=str(error))
        return record._replace(last_tick=tick, last_error=str(error))
    return record._replace(last_tick=tick, last_task_id=accepted.task.id, last_error=None)
