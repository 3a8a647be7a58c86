"""`synthorg stats`, `handlers`, `tiers` and `worker list`."""

from collections.abc import Mapping
from typing import Any

from synthorg.cli import output
from synthorg.cli.options import ApiUrl, Json, connect
from synthorg.tasks.views import HandlerInfo

NO_WORKERS = "No workers. Start some with `synthorg worker start --app MODULE:ATTR`."

_LIMITS = {
    "max_concurrent": "{:,} at once",
    "per_minute": "{:,g} a minute",
    "tokens_per_minute": "{:,} tokens a minute",
}


def stats(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """Count the tasks in each status."""
    counts = connect(api_url).stats()
    if json:
        return output.print_json(counts)
    rows = ((output.coloured(status), number) for status, number in counts.tasks.items())
    return output.print_table(("status", "tasks"), rows, empty="No tasks yet.")


def workers(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the live worker processes."""
    page = connect(api_url).workers()
    if json:
        return output.print_json(page)
    return output.print_table(
        ("id", "host", "pid", "busy", "started", "tiers", "queues"),
        (
            (
                worker.id,
                worker.host,
                str(worker.pid),
                f"{worker.running}/{worker.slots}{'' if worker.accepting else ' stopping'}",
                output.ago(worker.started_at),
                ",".join(worker.tiers),
                ",".join(worker.queues),
            )
            for worker in page.items
        ),
        empty=NO_WORKERS,
    )


def handlers(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the handlers that workers have announced."""
    page = connect(api_url).handlers()
    if json:
        return output.print_json(page)
    output.print_table(
        ("handler", "workers", "queue", "tier", "description"),
        (
            (
                f"{handler.name}({output.shorten(_parameters(handler), 40)})",
                handler.workers,
                handler.options.queue,
                handler.options.tier,
                (handler.description or "").partition("\n")[0],
            )
            for handler in page.items
        ),
        empty="No worker has announced a handler yet.",
    )
    for handler in page.items:
        if handler.disagreement:
            output.note(f"The workers of {handler.name} disagree: {handler.disagreement}.")
    return None


def _parameters(handler: HandlerInfo) -> str:
    properties = handler.schema.get("properties") if isinstance(handler.schema, dict) else None
    return ", ".join(properties) if isinstance(properties, dict) else "..."


def tiers(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the tiers and their limits."""
    page = connect(api_url).tiers()
    if json:
        return output.print_json(page)
    return output.print_table(
        ("tier", "running", "slots", "limits"),
        (
            (tier.name, tier.running, tier.slots, describe_limits(tier.limits))
            for tier in page.items
        ),
        empty="No tiers.",
    )


def describe_limits(limits: Mapping[str, Any] | None) -> str:
    limits = limits or {}
    parts = [form.format(limits[key]) for key, form in _LIMITS.items() if limits.get(key)]
    if (limits.get("burst") or 1) > 1:
        parts.append(f"bursts of {limits['burst']:,}")
    if limits.get("on_limit") == "dead_letter":
        parts.append("sheds the excess")
    return ", ".join(parts)
