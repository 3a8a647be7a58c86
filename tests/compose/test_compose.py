"""compose/, as far as it can be tested without Docker."""

import asyncio
import json
import shutil
import subprocess
import sys
import zipfile
from importlib.resources import files

import httpx
import jsonschema
import nats
import pytest

from synthorg import Client
from tests.compose.stack import COMPOSE, Stack, load
from tests.support.postgres import execute

pytestmark = pytest.mark.slow

SECRETS = {
    "SYNTHORG_TOKEN": "for-the-admin",
    "WORKER_TOKEN": "for-the-workers",
    # Hexadecimal, as the docs make it, and easily taken for a number.
    "NATS_TOKEN": "12e45678",
    "POSTGRES_PASSWORD": "p@ss/word",
}
SMALL = SECRETS | {"WORKER_PROCESSES": "1"}
FILES = ["compose.yaml", "compose.cluster.yaml"]


@pytest.mark.parametrize("file", FILES)
def test_it_fits_the_compose_schema(file):
    schema = files("check_jsonschema") / "builtin_schemas" / "vendor" / "compose-spec.json"
    rules, document = json.loads(schema.read_text()), load(file, SECRETS)
    validator = jsonschema.validators.validator_for(rules)(rules)
    validator.validate(document)

    document["services"]["worker"]["stop_grace"] = "1s"
    assert not validator.is_valid(document)


@pytest.mark.parametrize("file", FILES)
def test_ports_secrets_volumes_and_stop_periods(file):
    document = load(file, SECRETS)
    for name, service in document["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ())), name
        visible = json.dumps([service.get("command"), service["healthcheck"]])
        assert not any(secret in visible for secret in SECRETS.values()), name
        for source, *_ in (each.split(":") for each in service["volumes"]):
            assert source in document["volumes"] or (COMPOSE / source).exists(), name

    worker = document["services"]["worker"]
    grace = worker["command"][worker["command"].index("--grace") + 1]
    assert int(worker["stop_grace_period"].removesuffix("s")) >= int(grace) + 15
    assert not worker.keys() & {"ports", "container_name"}, "it could not be scaled"
    for secret in ("SYNTHORG_TOKEN", "WORKER_TOKEN", "NATS_TOKEN"):
        with pytest.raises(LookupError, match=secret):
            load(file, SECRETS | {secret: ""})


def test_the_dockerfile_copies_all_that_the_wheel_needs(tmp_path):
    lines = [line.split() for line in (COMPOSE / "Dockerfile").read_text().splitlines() if line]
    allowed = (COMPOSE / "Dockerfile.dockerignore").read_text().split()
    copies = [words[1:-1] for words in lines if words[0] == "COPY" and words[1][:2] != "--"]
    for name in (name for sources in copies for name in sources):
        assert f"!{name}" in allowed
        source = COMPOSE.parent / name
        (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / name)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], check=True)

    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        packages = {name.partition("/")[0] for name in wheel.namelist()}
    assert packages > {"synthorg", "synthorg_api", "synthorg_workers"}
    assert [words[1] for words in lines if words[0] == "USER"] == ["10001:10001"]


def add_through(stack, host_port):
    url = f"http://{stack.published(host_port)}"
    assert httpx.get(f"{url}/api/v1/stats", trust_env=False, verify=False).status_code == 401
    with Client(api_url=url, token=SECRETS["SYNTHORG_TOKEN"]) as client:
        assert client.submit("add", args=[1, 2]).result(timeout=60) == 3


def stream_at(stack, host_port):
    async def ask():
        client = await nats.connect(stack.published(host_port), token=SECRETS["NATS_TOKEN"])
        try:
            assert client._server_info["auth_required"]
            return await client.jetstream().stream_info("SYNTHORG_TASKS")
        finally:
            await client.close()

    return asyncio.run(ask())


def test_the_default_runs_a_task(tmp_path):
    with Stack(tmp_path, "compose.yaml", SMALL | {"POSTGRES_PASSWORD": ""}) as stack:
        stack.up()
        add_through(stack, 3001)
        assert (stack.root("server") / "data" / "synthorg.db").exists()
        assert {name: stack.stop(name) for name in ("worker", "server")} == {
            "worker": 0,
            "server": 0,
        }
        assert not any(stack.is_healthy(name) for name in stack.services)


def test_the_distributed_profile_runs_a_task(tmp_path):
    with Stack(tmp_path, "compose.yaml", SMALL | {"COMPOSE_PROFILES": "distributed"}) as stack:
        stack.up()
        add_through(stack, 3001)
        assert execute(stack.database, "SELECT status FROM tasks") == [("completed",)]
        assert stream_at(stack, 3003).state.last_seq > 0


def test_the_cluster_runs_tasks_through_both_servers(tmp_path):
    with Stack(tmp_path, "compose.cluster.yaml", SMALL) as stack:
        stack.up()
        add_through(stack, 3001)
        add_through(stack, 3002)
        assert execute(stack.database, "SELECT status FROM tasks") == [("completed",)] * 2
        assert len(stream_at(stack, 3003).cluster.replicas) == 2
