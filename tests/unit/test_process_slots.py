"""When a retiring worker process gets its successor."""

import asyncio

import pytest

from synthorg_workers import process_slot
from synthorg_workers.child import Bounds


class FakeWard:
    is_retiring = False
    held = 1
    taken = 0

    def __init__(self, orders, bounds, on_retiring):
        self.on_retiring = on_retiring

    def memory(self):
        return 100

    def keep_free(self, slots):
        self.taken = slots


@pytest.mark.parametrize(("max_memory", "most"), [(None, 16), (90, 2), (350, 4)])
async def test_retiring_processes_are_bounded(monkeypatch, max_memory, most):
    monkeypatch.setattr(process_slot, "Ward", FakeWard)
    one, wards = process_slot.Place(None, Bounds(max_memory, 600)), []
    while True:
        room = asyncio.create_task(one.wait_for_room())
        await asyncio.sleep(0)
        if not room.done():
            break
        wards.append(ward := one.start())
        assert ward.taken == len(wards) - 1
        ward.is_retiring = True
        ward.on_retiring()
    assert len(wards) == most
    one.remove(wards[0])
    await asyncio.wait_for(room, 10)
