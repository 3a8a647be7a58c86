"""Every name, argument, flag, route and setting of a release is still there."""

import copy
import subprocess
from importlib.metadata import distribution

import pytest

from tests.compatibility.comparing import losses, stored_losses
from tests.compatibility.programs.python_surface import TYPES
from tests.compatibility.releases import PRESENT, RELEASES, MissingRelease, install
from tests.compatibility.running import MixedSystem

# Each part of the surface, and something that the dump must find in it.
PARTS = {
    "names": "synthorg.messaging",
    "types": "synthorg.execution.handler.Handler",
    "settings": "inputs",
    "loggers": "synthorg.messaging.bus.base",
    "commands": "synthorg worker start",
    "entry_points": "pytest11 synthorg",
    "routes": "POST /api/v1/tasks",
    "schemas": "Submission",
    "metrics": "synthorg_queue_depth",
    "columns": "tasks.id",
}


def dump(installed, folder):
    with MixedSystem(folder) as system:
        limits = {"routing": {"queue_limits": {"default": {"max_concurrent": 1}}}}
        server = system.server(python=installed.python, settings=limits)
        system.shop_worker(installed, server)
        # Metrics show their labels only once they have something to count.
        server.finished(server.submit("needs", "nothing", True))
        surface = system.call(installed, server, "surface:dump", server.data_dir / "synthorg.db")
        return surface | {"plug_in": system.call(installed, server, "messages:use_the_plug_in")}


@pytest.fixture(scope="module")
def old(release, tmp_path_factory):
    return dump(release, tmp_path_factory.mktemp("old"))


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return dump(PRESENT, tmp_path_factory.mktemp("new"))


@pytest.mark.parametrize("part", PARTS)
def test_nothing_public_is_gone_or_changed(old, new, part):
    assert PARTS[part] in old[part]
    found = losses(old[part], new[part], part)
    assert not found, "\n".join(found)


def test_every_listed_type_is_in_the_release(old):
    listed = {f"{module}.{name}" for module, names in TYPES.items() for name in names.split()}
    assert set(old["types"]) == listed


def test_a_transport_plug_in_of_the_release_carries_a_request(old, new):
    assert old["plug_in"] == new["plug_in"] == [3, "sum"]


def test_the_pytest_plug_in_has_its_fixture():
    (entry,) = distribution("synthorg").entry_points.select(group="pytest11")
    assert entry.load().synthorg_harness


SUBMIT = ("names", "synthorg", "Client", "members", "submit", "inputs")
SERVER = ("settings", "inputs", "server", "inputs")


@pytest.mark.parametrize(
    ("path", "change", "expected"),
    [
        (("names", "synthorg"), lambda at: at.pop("App"), "App: gone"),
        (SUBMIT, lambda at: at.update(keywords=at.pop("kwargs")), "kwargs: gone"),
        (SUBMIT, lambda at: at["args"].update(position=3), "args/position: was 2, is 3"),
        (SUBMIT, lambda at: at["args"].pop("by_name"), "args/by_name: gone"),
        (SUBMIT, lambda at: at.update(region={"required": True}), "region: now required"),
        (SUBMIT, lambda at: at.update(region={"default": "None"}), None),
        (SUBMIT, lambda at: at["name"].pop("required"), None),
        (SERVER, lambda at: at["port"].update(default="80"), "port/default: was '3001', is '80'"),
        (("routes",), lambda at: at.pop("GET /api/v1/stats"), "GET /api/v1/stats: gone"),
        (("routes",), lambda at: at.update({"GET /new": {}}), None),
        (
            ("commands", "synthorg worker start", "inputs"),
            lambda at: at.pop("--grace"),
            "--grace: gone",
        ),
        (
            ("schemas", "Submission", "inputs"),
            lambda at: at["id"].update(required=True),
            "id: now required",
        ),
        (
            ("types", "synthorg.execution.context.TaskContext", "members"),
            lambda at: at.pop("attempt"),
            "attempt: gone",
        ),
    ],
)
def test_the_comparison_reports_a_break_and_allows_an_addition(old, path, change, expected):
    at = changed = copy.deepcopy(old)
    for key in path:
        at = at[key]
    change(at)
    assert losses(old, changed) == (["/" + "/".join([*path, expected])] if expected else [])


@pytest.mark.parametrize(
    ("change", "count"),
    [
        ({"new_field": 1}, 0),
        ({"events": [{"id": 1}]}, 1),
        ({"events": [{"id": 1}, {"id": 3}]}, 1),
        ({"result": {"n": 1.0}}, 1),
        ({"result": {"n": 1, "extra": 2}}, 1),
    ],
)
def test_the_comparison_of_stored_data_allows_only_new_fields(change, count):
    shown = {"events": [{"id": 1}, {"id": 2}], "result": {"n": 1}}
    assert len(stored_losses(shown, shown | change)) == count


def test_a_clone_without_the_release_says_how_to_get_it(tmp_path):
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    with pytest.raises(MissingRelease, match="git fetch --unshallow"):
        install(next(iter(RELEASES.values())), tmp_path)
