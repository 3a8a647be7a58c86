"""`synthorg queue`."""

from cyclopts import App

from synthorg.cli import output
from synthorg.cli.options import ApiUrl, Json, connect
from synthorg.cli.overview import describe_limits
from synthorg.errors import did_you_mean

app = App(name="queue")


@app.command(name="list", sort_key=0)
def list_queues(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the queues, with their depth, live slots and limits."""
    page = connect(api_url).queues()
    if json:
        return output.print_json(page)
    return output.print_table(
        ("queue", "state", "queued", "oldest", "running", "waiting", "retrying", "slots", "limits"),
        (
            (
                queue.name,
                output.coloured("paused" if queue.paused else "active"),
                queue.depth,
                queue.oldest_age and output.duration(queue.oldest_age),
                *(queue.tasks.get(status, 0) for status in ("running", "waiting", "retrying")),
                queue.slots,
                describe_limits(queue.limits),
            )
            for queue in page.items
        ),
        empty="No queues yet. One appears with its first task or worker.",
    )


@app.command(sort_key=1)
def pause(name: str, /, *, api_url: ApiUrl = None) -> None:
    """Start no more of a queue's tasks. Those that are running go on.

    Parameters
    ----------
    name
        The queue.
    """
    client = connect(api_url)
    queue = client.pause(name)
    running = queue.tasks.get("running", 0)
    output.say(f"Queue {name} is paused, with {queue.depth:,} queued and {running:,} running.")
    if not queue.slots and not any(queue.tasks.values()):
        others = (each.name for each in client.queues().items if each.name != name)
        output.note(f"warning: it has no tasks and no workers{did_you_mean(name, others)}")


@app.command(sort_key=2)
def resume(name: str, /, *, api_url: ApiUrl = None) -> None:
    """Let a paused queue's tasks start again.

    Parameters
    ----------
    name
        The queue.
    """
    output.say(f"Queue {name} is active, with {connect(api_url).resume(name).depth:,} queued.")
