"""When a retiring worker process gets its successor."""

import asyncio

import pytest

from synthorg_workers import process_slot
from synthorg_workers.child import ProcessLimits


class FakeChild:
    is_retiring = False
    held = 1
    taken = 0

    def __init__(self, worker_config, limits, on_retiring):
        self.on_retiring = on_retiring

    def memory(self):
        return 100

    def reserve_slots(self, slots):
        self.taken = slots


@pytest.mark.parametrize(("max_memory", "most"), [(None, 16), (90, 2), (350, 4)])
async def test_retiring_processes_are_bounded(monkeypatch, max_memory, most):
    monkeypatch.setattr(process_slot, "Child", FakeChild)
    one, children = process_slot.ProcessSlot(None, ProcessLimits(max_memory, 600)), []
    while True:
        room = asyncio.create_task(one.wait_for_room())
        await asyncio.sleep(0)
        if not room.done():
            break
        children.append(child := one.start())
        assert child.taken == len(children) - 1
        child.is_retiring = True
        child.on_retiring()
    assert len(children) == most
    one.remove(children[0])
    await asyncio.wait_for(room, 10)
