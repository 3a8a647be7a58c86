"""The real engine behind a network that loses, repeats, delays and reorders every message.

Hypothesis picks a run of actions. The test plays the broker and the workers, and keeps its own
account of what they were told, which the store must agree with after every action.
"""

import asyncio
import contextlib
import itertools
import random
import sqlite3
from collections import Counter
from dataclasses import dataclass

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from synthorg.engine.mutations import transitions
from synthorg.engine.mutations.pause import SetPaused
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import Conflict, Unavailable
from synthorg.store import listing, sqlite
from synthorg.store.listing import TaskFilter
from synthorg.tasks.lifecycle import TRANSITIONS
from synthorg.tasks.protocol import Departure, Heartbeat, Take, Transition, Transitions
from synthorg.tasks.record import FINAL
from synthorg.tasks.submission import OptionChange
from tests.support.engine import Rig, code, plain

MOST_RUNNING = 3
CLAIM_TIMEOUT = 5


@dataclass(eq=False)
class Message:
    task_id: str
    generation: int
    visible_at: float


@dataclass(eq=False)
class Request:
    """A claim or an outcome, with the task's message if it came by one; or else a take."""

    transition: Transition | None
    message: Message | None = None
    take: Take | None = None

    @property
    def worker_id(self):
        return (self.transition or self.take).worker_id

    def body(self):
        return Transitions([self.transition] if self.transition else [], [], self.take)


class World:
    def __init__(self, rig):
        self.rig = rig
        self.numbers = itertools.count()
        #: The first of them takes, and the second claims one task a message.
        self.workers = ["w1", "w2"]
        self.stream = []
        #: Requests that a worker is still waiting on, and copies that are lost in the network.
        self.unanswered = []
        self.strays = []
        self.runs = []
        self.accepted = []
        #: By task: the lease that was granted last, and the one whose result was taken.
        self.granted = {}
        self.winners = {}

    async def submit(self, dice):
        fields = {
            "id": f"t{next(self.numbers)}",
            "max_attempts": dice.choice([1, 2, 3]),
            "priority": dice.choice(["low", "high"]),
            "tier": dice.choice(["standard", "local"]),
            "queue": dice.choice(["default", "default", "other"]),
            "tenant": dice.choice([None, None, "a"]),
            "delay": dice.choice([None, None, None, 20]),
            "concurrency_key": dice.choice([None, None, "k"]),
            "depends_on": dice.sample(
                self.accepted, min(len(self.accepted), dice.choice([0, 0, 2]))
            ),
        }
        while True:
            with contextlib.suppress(Unavailable):
                self.accepted.append(await self.rig.submit(**fields))
                return

    async def publish(self, dice):
        now = self.rig.now
        self.rig.engine.ready.withdraw_overdue(CLAIM_TIMEOUT)
        for offer in await self.rig.offers():
            copies = dice.choice([0, 1, 1, 1, 2]) if dice else 1
            self.stream += [Message(offer.task.id, offer.generation, now)] * copies

    async def pull(self, dice):
        if visible := [each for each in self.stream if each.visible_at <= self.rig.now]:
            message, lease = dice.choice(visible), f"l{next(self.numbers)}"
            self.stream.remove(message)
            fields = {"worker_id": dice.choice(self.workers), "generation": message.generation}
            claim = self.rig.transition(message.task_id, "running", lease=lease, **fields)
            self.unanswered.append(Request(claim, message))

    async def take(self, dice):
        """A worker sends one take at a time."""
        if not any(each.take for each in self.unanswered):
            take = self.rig.next_take(dice.randint(0, 2), dice.choice([0, 3]), self.workers[0])
            self.unanswered.append(Request(None, take=take))

    async def join(self, worker):
        await self.rig.join(worker, slots=2, takes=worker == self.workers[0])

    async def finish(self, dice, statuses=("completed", "failed", "failed", "queued")):
        if self.runs:
            run = self.runs.pop(dice.randrange(len(self.runs)))
            claim = run.transition
            fields = {"worker_id": claim.worker_id, "lease": claim.lease, "result": claim.lease}
            wait = dice.choice([None, 0, 100])
            outcome = self.rig.transition(
                claim.id,
                dice.choice(statuses),
                retry_after=wait,
                started=dice.random() < 0.5,
                **fields,
            )
            self.unanswered.append(Request(outcome, run.message))

    async def deliver(self, dice, reliably=False):
        """Send some requests at once, so that they share a commit."""
        known = self.unanswered + self.strays
        chosen = dice.sample(known, min(len(known), dice.randint(1, 4)))
        sends = [self.rig.engine.transition(each.body()) for each in chosen]
        replies = await asyncio.gather(*sends, return_exceptions=True)
        for request, reply in zip(chosen, replies, strict=True):
            if isinstance(reply, Unavailable):
                continue
            claims = [
                Transition("running", request.worker_id, each.lease, each.id)
                for each in reply.taken
            ]
            self.granted |= {claim.id: claim.lease for claim in claims}
            if request.transition:
                self.note(request.transition, *reply.answers)
            if request in self.unanswered and (reliably or dice.random() < 0.8):
                self.unanswered.remove(request)
                self.runs += map(Request, claims)
                if request.transition:
                    self.act_on(request, *reply.answers)
                if not reliably and dice.random() < 0.3:
                    self.strays = [*self.strays[-3:], request]

    def note(self, asked, answer):
        if code(answer) is None and asked.status == "running":
            self.granted[asked.id] = asked.lease
        elif code(answer) is None and asked.status == "completed":
            assert self.winners.setdefault(asked.id, asked.lease) == asked.lease
            assert self.granted[asked.id] == asked.lease, "a stale lease recorded an outcome"

    def act_on(self, request, answer):
        if answer.task is not None:
            self.runs.append(request)
        elif answer.message == "nak" and request.message:
            message = request.message
            self.stream.append(
                Message(message.task_id, message.generation, self.rig.now + answer.delay)
            )

    async def pass_time(self, dice, seconds=None):
        for worker in self.workers:
            if seconds or dice.random() < 0.7:
                own = [r.transition for r in self.runs if r.transition.worker_id == worker]
                beat = Heartbeat([(each.id, each.lease) for each in own])
                if not self.rig.engine.heartbeat(worker, beat).known:
                    await self.join(worker)
        await self.rig.listen(seconds or dice.choice([0.1, 2, 16, 31]))

    async def start_work(self, dice):
        for action in (self.publish, self.pull, self.pull, self.take, self.deliver):
            await action(dice)

    async def end_work(self, dice):
        await self.finish(dice)
        await self.deliver(dice)

    async def freeze_workers(self, dice):
        """Their leases run out, and their runs go on."""
        await self.rig.listen(31)
        await self.pass_time(dice, 0.1)
        await self.start_work(dice)

    async def crash_worker(self, dice):
        index = dice.randrange(2)
        dead, self.workers[index] = self.workers[index], f"w{next(self.numbers) + 3}"
        self.runs = [each for each in self.runs if each.transition.worker_id != dead]
        self.strays += [each for each in self.unanswered if each.worker_id == dead]
        self.unanswered = [each for each in self.unanswered if each not in self.strays]
        await self.rig.engine.apply(Depart(dead, Departure(crashed=True)))
        await self.join(self.workers[index])

    async def wipe_broker(self, _dice):
        self.stream.clear()

    async def restart(self, _dice):
        await self.rig.start()
        for worker in self.workers:
            await self.join(worker)

    async def fail_next_commit(self, dice):
        """Report a failure, of a commit that happened or of one that did not."""
        database, happens = self.rig.engine.database, dice.random() < 0.5

        async def commit():
            del database.commit
            if happens:
                await database.commit()
            raise Unavailable("the connection was lost")

        database.commit = commit

    async def meddle(self, dice):
        engine, task = self.rig.engine, dice.choice(self.accepted or [None])
        action = dice.choice(["cancel", "update", "replay", "replay", "pause"])
        paused = any(queue.paused for queue in await engine.overview.queues())
        if action == "pause" or paused:
            await engine.apply(SetPaused("default", not paused))
        elif task and action == "cancel":
            await engine.cancel(task)
        elif task and action == "update":
            await engine.update(task, OptionChange(priority="critical", delay=dice.choice([0, 9])))
        elif letters := await self.rig.letters():
            await self.rig.replay(dice.choice(letters).id)

    async def records(self):
        read = self.rig.engine.database.read
        seqs = await read(listing.newest_matching, TaskFilter(), 2**62, 1000)
        return {each.record.id: each.record for each in await read(listing.full_tasks, seqs)}

    async def check(self):
        tasks = await self.records()
        assert set(tasks) == set(self.accepted)
        leased = [task for task in tasks.values() if task.lease]
        assert sum(task.tier == "standard" for task in leased) <= MOST_RUNNING
        assert set(Counter(task.tenant for task in leased if task.concurrency_key).values()) <= {1}
        assert all(task.attempt - task.forgiven <= task.max_attempts for task in tasks.values())
        assert await self.rig.counts() == Counter(task.status for task in tasks.values())
        if self.rig.engine.writer.last_error is None:
            assert set(self.rig.engine.overview.leased_tasks()) == set(leased)

    async def heal_and_finish(self, dice):
        """With the faults over, and no restart to help, every task must come to an end."""
        self.rig.engine.database.__dict__.pop("commit", None)
        await self.rig.engine.apply(SetPaused("default", False))
        self.strays.clear()
        for _ in range(200):
            if {task.status for task in (await self.records()).values()} <= FINAL:
                return
            await self.publish(None)
            for _ in range(len(self.stream)):
                await self.pull(dice)
            await self.take(dice)
            while self.unanswered or self.runs:
                await self.finish(dice, ["completed"])
                await self.deliver(dice, reliably=True)
            await self.pass_time(dice, 10)
        pytest.fail(f"stranded: {await self.records()}")

    async def check_histories(self):
        failed = set()
        for task_id in self.accepted:
            task = plain(await self.rig.task(task_id))
            events = (await self.rig.reads.events(task_id, 1000, None)).items[::-1]
            for old, new in itertools.pairwise(events):
                assert new.version > old.version
                assert new.status in TRANSITIONS[old.status] or new.status == old.status
            types = Counter(event.type for event in events)
            endings = types["completed"] + types["failed"] + types["cancelled"]
            assert endings == 1 + types["replayed"] + types["revived"]
            assert task["result"] == self.winners.get(task_id, task["result"])
            for needed in task["depends_on"] if types["started"] else ():
                (last,) = (await self.rig.reads.events(needed, 1, None)).items
                assert last.type == "completed"
                assert all(last.id < each.id for each in events if each.type == "started")
            failed |= {task_id} if task["status"] == "failed" else set()
        assert sorted(each.task_id for each in await self.rig.letters()) == sorted(failed)


ACTIONS = {
    "submit": 6,
    "start_work": 10,
    "end_work": 6,
    "pull": 2,
    "take": 2,
    "finish": 2,
    "deliver": 4,
    "pass_time": 4,
    "meddle": 3,
    "freeze_workers": 2,
    "crash_worker": 1,
    "wipe_broker": 1,
    "restart": 1,
    "fail_next_commit": 1,
}
STORIES = st.lists(st.integers(0, 2**32), min_size=3, max_size=20)


async def live_through(story, connect):
    """Each number in the story seeds twenty actions."""
    rig, dice = Rig(connect), random.Random(0)
    await rig.start(routing={"rate_limits": {"standard": {"max_concurrent": MOST_RUNNING}}})
    try:
        world = World(rig)
        await world.restart(dice)
        for place, seed in enumerate(story):
            dice.seed(seed + place)
            for action in dice.choices(list(ACTIONS), list(ACTIONS.values()), k=20):
                rig.random = dice
                with contextlib.suppress(Conflict, Unavailable):
                    await getattr(world, action)(dice)
                await world.check()
        await world.heal_and_finish(dice)
        await world.check()
        await world.check_histories()
    finally:
        await rig.stop()


@pytest.fixture(scope="module")
def play():
    """Play a story on SQLite in memory, which a restart copies as it is."""

    class Kept(sqlite.SqliteDatabase):
        def __init__(self, disk):
            super().__init__(None)
            self.disk = disk

        def _connect(self):
            connection = super()._connect()
            self.disk.backup(connection.raw)
            return connection

        async def close(self):
            self._writer.raw.backup(self.disk)
            await super().close()

    async def run(story):
        with contextlib.closing(sqlite3.connect(":memory:")) as disk:
            empty.backup(disk)
            await live_through(story, lambda: Kept(disk))

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        empty = sqlite3.connect(":memory:")
        runner.run(live_through([], lambda: Kept(empty)))
        yield lambda story: runner.run(run(story))


@settings(max_examples=25)
@given(story=STORIES)
def test_every_accepted_task_ends_once_whatever_the_network_does(play, story):
    play(story)


async def test_one_long_story_on_each_database(database):
    await live_through(range(8), database.connect)


def test_the_model_notices_when_fencing_is_taken_out(play, monkeypatch):
    end_run = transitions._end_run

    def unfenced(batch, task, asked):
        return end_run(batch, task, replace(asked, lease=task.lease or asked.lease))

    monkeypatch.setattr(transitions, "_end_run", unfenced)
    with pytest.raises(AssertionError, match="a stale lease recorded an outcome"):
        play(range(40))
