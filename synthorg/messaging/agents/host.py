"""Hosting an app's agents in one process: their subscriptions, and their heartbeat."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.messaging.agents import wire
from synthorg.messaging.agents.directory import Roster
from synthorg.messaging.agents.models import AgentDefinition, AgentMessage
from synthorg.messaging.agents.runner import Letter, Runner
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.errors import NoReply, NoResponders, NotRunning
from synthorg.messaging.factory import build_transport
from synthorg.messaging.transport.base import Transport
from synthorg.messaging.transport.message import TransportMessage
from synthorg.messaging.transport.subscription import Subscription
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait
from synthorg.tasks.names import new_id

if TYPE_CHECKING:
    from synthorg.broker.connection import Locate
    from synthorg.config import Settings

log = get_logger(__name__)

#: How long a new host of an exclusive agent listens for one that is serving already.
_LISTEN_SECONDS = 0.25
_START_SECONDS = 1.0
_RESTART_SECONDS = 4.0


@contextlib.asynccontextmanager
async def hosting(
    definitions: Sequence[AgentDefinition],
    worker_id: str,
    settings: "Settings",
    locate: "Locate | None" = None,
) -> AsyncIterator[None]:
    """Serve the agents. If the broker is away, they register when it is back."""
    transport = build_transport(settings, locate)
    await transport.start(wait=False)
    async with transport, _Host(transport, definitions, worker_id, settings).running():
        yield


class _Host:
    def __init__(
        self,
        transport: Transport,
        definitions: Sequence[AgentDefinition],
        worker_id: str,
        settings: "Settings",
    ) -> None:
        inbox_size = settings.communication.transport.buffer_size
        interval = settings.queue.heartbeat_interval
        self._transport = transport
        self._grace = settings.communication.transport.grace_seconds
        self._changed = Wakeup()
        self._runners = [Runner(each, inbox_size, self._changed.set) for each in definitions]
        states = [runner.state for runner in self._runners]
        self._self = wire.Announcement(
            new_id(), worker_id, socket.gethostname(), os.getpid(), max(interval, 0.01), states
        )
        self._peers = Roster()
        self._doors: dict[Runner, list[Subscription]] = {}
        self._forwarding: set[asyncio.Task[None]] = set()
        self._open = asyncio.Event()
        self._setting_doors = asyncio.Lock()
        self._leaving = self._has_reconnected = False
        self._needs_peers = any(each.exclusive for each in definitions)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serve. On leaving, deregister, and give what was accepted the grace time to finish."""
        runs = [asyncio.create_task(runner.run(), name="agent") for runner in self._runners]
        keeper = asyncio.create_task(self._keep(), name="agent heartbeat")
        try:
            # A worker that is seen to be up should have its agents up too, unless that takes long.
            if await self._transport._first_attempt(_START_SECONDS):
                await wait_for_event(self._open, _START_SECONDS)
            yield
        finally:
            self._leaving = True
            await cancel_and_wait(keeper)
            await self._announce(replace(self._self, agents=[]))
            for runner in self._runners:
                await self._set_doors(runner)
                runner.finish()
            await asyncio.wait([*runs, *self._forwarding], timeout=self._grace)
            for task in (unfinished := [*runs, *self._forwarding]):
                task.cancel()
            await asyncio.wait(unfinished, timeout=10)

    async def _keep(self) -> None:
        await self._introduce()
        self._transport._on_connect(self._on_reconnect)
        while True:
            try:
                for runner in self._runners:
                    await self._set_doors(runner)
                await self._announce(self._standing())
                if self._has_reconnected:
                    self._has_reconnected = False
                    await self._call_roll()
            except Exception:
                log.exception("cannot register this process's agents; retrying")
            self._open.set()
            await self._changed.wait(self._self.interval)

    async def _introduce(self) -> None:
        subscribe, host_id = self._transport.subscribe, self._self.host_id
        while not self._transport.is_connected:
            with contextlib.suppress(Unavailable):
                await self._transport.wait_ready()
        for runner in self._runners:
            runner.state.since = time.time()
        for runner in self._runners:
            name = runner.definition.name
            await subscribe(wire.to_instance(host_id, name), partial(self._on_question, runner))
            await subscribe(wire.to_restart(host_id, name), partial(self._on_restart, runner))
        await subscribe(wire.ROLL_CALL, self._on_roll_call)
        if self._needs_peers:
            await subscribe(wire.ANNOUNCEMENTS, self._on_announcement)
            await self._call_roll()
            await asyncio.sleep(_LISTEN_SECONDS)

    def _on_reconnect(self) -> None:
        self._has_reconnected = True
        self._changed.set()

    async def _call_roll(self) -> None:
        if self._needs_peers:
            with contextlib.suppress(Unavailable):
                await self._transport.publish(wire.ROLL_CALL, wire.RollCall())

    def _standing(self) -> wire.Announcement:
        """An agent is not said to be running before it can be asked."""
        states = [
            replace(each.state, status="starting")
            if each.state.status == "running" and each not in self._doors
            else each.state
            for each in self._runners
        ]
        return replace(self._self, agents=states)

    async def _announce(self, announcement: wire.Announcement) -> None:
        with contextlib.suppress(Unavailable):
            await self._transport.publish(wire.ANNOUNCEMENTS, announcement)

    async def _set_doors(self, runner: Runner) -> None:
        """Take questions for an agent unless it has failed, so that other hosts get them then."""
        async with self._setting_doors:
            if runner.state.status == "failed" or self._leaving:
                for door in self._doors.pop(runner, ()):
                    await door._close(keep=True)
            elif runner not in self._doors:
                self._doors[runner] = await self._open_doors(runner)

    async def _open_doors(self, runner: Runner) -> list[Subscription]:
        agent, doors = runner.definition, []
        address = wire.to_instance(self._self.host_id, agent.name)
        for subject in (wire.by_name(agent.name), *map(wire.by_capability, agent.capabilities)):
            if self._transport.has_queue_groups:
                handler = partial(self._on_question, runner)
                door = await self._transport.subscribe(
                    subject, handler, queue_group=wire.QUEUE_GROUP
                )
            else:
                door = await self._transport.subscribe(subject, lambda _: address)
            doors.append(door)
        return doors

    async def _on_roll_call(self, message: TransportMessage) -> None:
        if self._leaving or (call := wire.read(message, wire.RollCall)) is None:
            return
        if call.interval and call.interval < self._self.interval:
            self._self.interval = call.interval
            self._changed.set()
        await self._announce(self._standing())

    def _on_announcement(self, message: TransportMessage) -> None:
        if announcement := wire.read(message, wire.Announcement):
            self._peers.hear(announcement, time.monotonic())

    async def _on_restart(self, runner: Runner, _: TransportMessage) -> wire.Announcement:
        runner.restart()
        await runner.settled(_RESTART_SECONDS)
        # The operator's next step may be a question.
        await self._set_doors(runner)
        return replace(self._self, agents=[]) if self._leaving else self._standing()

    async def _on_question(self, runner: Runner, message: TransportMessage) -> None:
        if not message.expects_reply or (question := wire.read(message, wire.Question)) is None:
            return
        if question.forwarded or self._senior(runner) is None:
            await runner.offer(_letter(runner, question, message))
        else:
            task = asyncio.create_task(self._forward(runner, question, message), name="forward")
            self._forwarding.add(task)
            task.add_done_callback(self._forwarding.discard)

    def _senior(self, runner: Runner) -> str | None:
        """Return the host that serves this exclusive agent, if it is another."""
        if not runner.definition.exclusive:
            return None
        now = time.monotonic()
        self._peers.hear(self._self, now)
        seat = self._peers.serving(now, runner.definition.name)
        return None if seat is None or seat.host is self._self else seat.host.host_id

    async def _forward(
        self, runner: Runner, question: wire.Question, message: TransportMessage
    ) -> None:
        question.forwarded = True
        while senior := self._senior(runner):
            address = wire.to_instance(senior, runner.definition.name)
            try:
                reply = await self._transport.request(
                    address, question, question.timeout, headers=message.headers or None
                )
                await message.respond(reply.payload)
            except NoResponders:
                self._peers.forget(senior)
                continue
            except (NoReply, Unavailable, NotRunning):
                pass  # The senior may have acted on it, so the asker's timeout is the answer.
            return
        await runner.offer(_letter(runner, question, message))


def _letter(runner: Runner, question: wire.Question, message: TransportMessage) -> Letter:
    name, correlation_id = runner.definition.name, question.correlation_id

    async def answer(payload: object, fault: wire.Fault | None) -> None:
        try:
            await message.respond(wire.Answer(name, correlation_id, payload, fault))
        except (Unavailable, NotRunning) as error:
            log.warning(
                "an agent's reply was lost", correlation_id=correlation_id, cause=str(error)
            )

    content = AgentMessage(question.payload, name, correlation_id, question.sender, message.headers)
    return Letter(content, time.monotonic() + question.timeout, answer)
