"""The real engine on a simulated clock, with the test in the place of dispatcher and workers."""

import itertools
import random
from datetime import UTC, datetime

import msgspec

from synthorg.config import Settings
from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.dead_letters import ReplayDeadLetters
from synthorg.store import dead_letters
from synthorg.store.dead_letters import DeadLetterQuery
from synthorg.tasks.protocol import Announcement, Take, Transition, Transitions
from synthorg.tasks.submission import parse_one

START = datetime(2030, 1, 1, tzinfo=UTC).timestamp()


def checked(name="job", **fields):
    return parse_one(msgspec.json.encode({"name": name, **fields}))


def build(shape, **fields):
    return msgspec.json.decode(msgspec.json.encode(fields), type=shape)


def plain(value):
    """A view as a client would read it."""
    return msgspec.json.decode(msgspec.json.encode(value))


def code(answer):
    return answer.refusal and answer.refusal.code


class Rig:
    def __init__(self, connect):
        self._connect = connect
        self.now = START
        self.engine = None
        self.leases = {}
        self.random = random.Random()
        self._settings = {}
        self._numbers = itertools.count()

    async def start(self, **settings):
        """Start the engine, or restart it. It then knows no worker."""
        await self.stop()
        self._settings = settings or self._settings
        engine = TaskEngine(
            self._connect(),
            Settings(**self._settings),
            lambda: self.now,
            lambda: self.random.random(),
        )
        self.engine = await engine.__aenter__()
        self.reads = engine.reads

    async def stop(self):
        if self.engine is not None:
            engine, self.engine = self.engine, None
            await engine.__aexit__(None, None, None)

    async def join(self, *arguments, **fields):
        await self.announce(*arguments, **fields)
        await self.run_maintenance()

    async def announce(self, worker="w", handlers=("job",), slots=4, **fields):
        specs = [{"name": each} if isinstance(each, str) else each for each in handlers]
        announced = build(Announcement, handlers=specs, slots=slots, **fields)
        await self.engine.announce(worker, announced)

    async def submit(self, name="job", **fields):
        return (await self.engine.create(checked(name, **fields))).task.id

    async def submit_all(self, submissions):
        accepted = await self.engine.create_many([checked(**each) for each in submissions])
        return [each.task.id for each in accepted]

    async def run_maintenance(self):
        """Run maintenance until nothing is due, and return how many rounds that took."""
        rounds = 0
        while await self.engine.maintenance.run_due():
            rounds += 1
        return rounds

    async def advance(self, seconds):
        self.now += seconds
        await self.run_maintenance()

    async def listen(self, seconds):
        """Let time pass in which heartbeats could be heard."""
        self.now += seconds
        await self.engine.maintenance.check_workers(seconds)
        await self.run_maintenance()

    async def offers(self):
        """Return what the dispatcher would publish now."""
        found = []
        while True:
            selection = self.engine.ready.select()
            found += selection.offers
            if not selection.to_read:
                return found
            await self.engine.ready.read_ahead(selection.to_read)

    async def offered(self):
        return [offer.task.id for offer in await self.offers()]

    def transition(self, task_id, status, **fields):
        fields = {"worker_id": "w", "lease": self.leases.get(task_id), **fields}
        return build(Transition, id=task_id, status=status, **fields)

    async def send_all(self, transitions, reports=()):
        return (await self.engine.transition(Transitions(transitions, list(reports)))).answers

    async def send(self, task_id, status, **fields):
        (answer,) = await self.send_all([self.transition(task_id, status, **fields)])
        return answer

    async def claim(self, task_id, **fields):
        lease = fields.pop("lease", f"lease{next(self._numbers)}")
        answer = await self.send(task_id, "running", lease=lease, **fields)
        if answer.task is not None:
            self.leases[task_id] = lease
        return answer

    def next_take(self, slots, ahead=0, worker="w", short=("job",)):
        number = next(self._numbers)
        return Take(worker, number, f"take{number}", slots, ahead, list(short))

    async def take(self, slots, ahead=0, *, again=None, outcomes=(), **fields):
        """Take tasks as a worker does, or send the take `again`, and return their ids."""
        take = again or self.next_take(slots, ahead, **fields)
        taken = (await self.engine.transition(Transitions(list(outcomes), [], take))).taken
        self.leases |= {each.id: each.lease for each in taken}
        return [each.id for each in taken]

    async def run(self, task_id, status="completed", **fields):
        assert code(await self.claim(task_id)) is None
        answer = await self.send(task_id, status, **fields)
        await self.run_maintenance()
        return answer

    async def kill(self, task_id):
        await self.run(task_id, "failed", error="boom", permanent=True)

    async def drain(self):
        """Run all that is offered until nothing is, and return the ids in order."""
        order = []
        while ids := await self.offered():
            order += ids
            self.leases |= {each: f"lease{next(self._numbers)}" for each in ids}
            for status in ("running", "completed"):
                answers = await self.send_all([self.transition(i, status) for i in ids])
                assert not any(map(code, answers))
            await self.run_maintenance()
        return order

    async def replay(self, *ids, actor="ana", **options):
        seqs = await self.engine.database.read(dead_letters.find, list(ids))
        outcomes = await self.engine.apply(ReplayDeadLetters(seqs, actor, **options))
        await self.run_maintenance()
        return list(outcomes.values())

    async def task(self, task_id):
        return await self.reads.task(task_id)

    async def status(self, task_id):
        return (await self.task(task_id)).status

    async def history(self, task_id):
        page = await self.reads.events(task_id, 1000, None)
        return [event.type for event in reversed(page.items)]

    async def letters(self, **wanted):
        return (await self.reads.dead_letters(DeadLetterQuery(**wanted), 1000, None)).items

    async def counts(self):
        return {status: n for status, n in (await self.reads.stats()).tasks.items() if n}
