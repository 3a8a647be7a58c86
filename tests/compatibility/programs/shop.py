"""An app as a user of the first release wrote it. Do not adapt it to later code."""

import asyncio
import json
import os
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

from pydantic import BaseModel

import synthorg
from synthorg import App, PermanentError, Retry, current_task

# Resolved now, since an upgrade in place changes what the path leads to.
ORIGIN = os.path.realpath(synthorg.__file__)

app = App()


class Order(BaseModel):
    id: UUID
    price: Decimal
    placed: datetime
    counts: dict[int, str]


@dataclass
class Receipt:
    order: Order
    signature: bytes
    due: datetime


ORDER = Order(
    id=UUID(int=7),
    price=Decimal("19.90"),
    placed=datetime(2024, 2, 29, 12, 0, 0, 123456, UTC),
    counts={2: "Grüße ☃"},
)
BILL = (ORDER, b"\x00\xff\xfe", timedelta(days=1))
RECEIPT = Receipt(ORDER, b"\xfe\xff\x00", datetime(2024, 3, 1, 12, 0, 0, 123456, UTC))


def note(what):
    task = current_task()
    line = {"id": task.id, "what": what, "pid": os.getpid(), "origin": ORIGIN}
    with Path(os.environ["NOTES"]).open("a") as notes:
        notes.write(json.dumps(line) + "\n")


def wait_at(gate):
    note("start")
    while not Path(gate).exists():
        if current_task().cancelled:
            note("stopped")
            return
        time.sleep(0.02)


@app.task
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@app.task
async def echo(value):
    return value


@app.task(priority="high", max_attempts=4, timeout=300)
def bill(order: Order, signature: bytes, within: timedelta) -> Receipt:
    return Receipt(order, signature[::-1], order.placed + within)


@app.task
def total() -> int:
    return sum(current_task().dependency_results())


def pay() -> Receipt:
    note("paid")
    return RECEIPT


@app.task
def flaky(after: float = 0.01) -> int:
    """Store a step and fail. The second attempt gives its number."""
    task = current_task()
    assert task.step("pay", pay) == RECEIPT
    task.progress(0.5, "paid")
    task.report_usage(tokens=7)
    if task.attempt == 1:
        raise Retry(after=after)
    return task.attempt


@app.task
def needs(file: str, permanent: bool = False) -> str:
    if not Path(file).exists():
        raise (PermanentError if permanent else FileNotFoundError)(f"no {file} ☃")
    return file


@app.task
def parent(gate: str) -> str:
    assert current_task().step("pay", pay) == RECEIPT
    child = bill.submit(*BILL)
    wait_at(gate)
    return child.id


@app.task
def hold(gate: str = "never") -> str:
    wait_at(gate)
    return ORIGIN


@app.task
async def sleep() -> None:
    await asyncio.sleep(3600)


@app.task
def origin() -> str:
    return ORIGIN


app.task(name="isolated_origin", isolation="process")(origin.function)
app.task(name="isolated_flaky", isolation="process")(flaky.function)
app.task(name="isolated_total", isolation="process")(total.function)
app.task(name="isolated_needs", isolation="process")(needs.function)
app.task(name="isolated_hold", isolation="process")(hold.function)

app.schedule("leap-day", bill, args=BILL, cron="0 3 29 2 *", timezone="Europe/Paris")
app.schedule("daily", add, args=(1, 1), every=86400, skip_if_running=True, priority="low")
if os.environ.get("SHOP_TICKS"):
    app.schedule("tick", add, args=(20, 22), every=0.5, skip_if_running=True)
