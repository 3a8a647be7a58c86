"""Workers of different apps on one queue."""

from tests.support.waiting import until

OTHER = """
from synthorg import App

app = App()


@app.task
async def rare(n):
    return n


app.schedule("theirs", rare, args=(0,), every=3600)
"""


def test_each_apps_tasks_reach_its_own_workers_at_no_cost_in_attempts(system):
    (system.folder / "other.py").write_text(OTHER)
    server = system.server()
    system.worker(server, workers=3)
    system.worker(server, app="other.py")
    ids = server.submit_all({"name": ("rare", "echo")[n % 2], "args": [n]} for n in range(60))
    tasks = [server.finished(each) for each in ids]
    assert [(task["result"], task["attempt"]) for task in tasks] == [(n, 1) for n in range(60)]
    assert until(lambda: server.items("/schedules"))[0]["app"] == "other:app"
