"""Handlers with rich annotations, for the tests of the Python API and the command line."""

import asyncio
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel

from synthorg import App, PermanentError, current_task

app = App()


class Invoice(BaseModel):
    total: Decimal
    due: datetime


@app.task
async def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@app.task
async def echo(value=None):
    return value


@app.task
def double(invoice: Invoice) -> Invoice:
    return Invoice(total=2 * invoice.total, due=invoice.due)


@app.task
def total(extra: int = 0) -> int:
    return sum(current_task().dependency_results()) + extra


@app.task
async def refuse(text: str = "no", unless: str | None = None) -> str:
    if unless is None or not Path(unless).exists():
        raise PermanentError(text)
    return text


@app.task
async def wait_at(gate: str) -> str:
    current_task().progress(0.5, "at the gate")
    while not Path(gate).exists():
        await asyncio.sleep(0.02)
    return gate


@app.task(backoff=0)
def parent() -> list[str]:
    ids = [add.submit(1, 1).id, add.submit(1, 1).id, add.submit(2, 2).id]
    if current_task().attempt == 1:
        raise ValueError("once more")
    return ids


@app.task
def relay(first: bool):
    return relay.submit(False).id if first else current_task().trace
