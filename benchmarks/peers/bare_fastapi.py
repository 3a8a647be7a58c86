"""A FastAPI route that validates a submission and does nothing with it."""

from datetime import datetime
from typing import Any, Literal

from fastapi import FastAPI
from pydantic import BaseModel, ConfigDict


class Submission(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    id: str | None = None
    queue: str | None = None
    tier: str | None = None
    priority: Literal["low", "normal", "high", "critical"] | None = None
    delay: float | None = None
    run_at: datetime | None = None
    max_attempts: int | None = None
    timeout: float | None = None
    backoff: float | None = None
    idempotency_key: str | None = None
    concurrency_key: str | None = None
    concurrency_limit: int | None = None
    tenant: str | None = None
    tokens: int | None = None
    depends_on: list[str] | None = None
    parent_id: str | None = None
    metadata: dict[str, Any] = {}


app = FastAPI()


@app.post("/api/v1/tasks", status_code=201)
async def submit(submission: Submission) -> dict[str, str]:
    return {"name": submission.name}
