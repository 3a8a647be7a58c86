"""Tokens, roles, TLS, and where secrets must not be."""

import hashlib
import ssl
import stat

import pytest
import trustme

from tests.support.broker import NatsServer

ROLES = ("read", "submit", "worker", "admin")
TOKENS = [{"token": f"secret-of-{role}", "role": role, "name": role} for role in ROLES[:3]] + [
    {"token_sha256": hashlib.sha256(b"secret-of-admin").hexdigest(), "role": "admin", "name": "ops"}
]


@pytest.fixture(scope="module")
def certificates(shared_system):
    authority, folder = trustme.CA(), shared_system.folder
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    issued.private_key_pem.write_to_path(folder / "key.pem")
    return {name: str(folder / f"{name}.pem") for name in ("ca", "cert", "key")}


@pytest.fixture(scope="module")
def server(shared_system, certificates):
    tls = {"cert_file": certificates["cert"], "key_file": certificates["key"]}
    return shared_system.server(
        settings={"auth": {"tokens": TOKENS}, "server": {"tls": tls}, "log": {"level": "debug"}},
        token="secret-of-admin",
        verify=ssl.create_default_context(cafile=certificates["ca"]),
    )


def status_for(server, token, method, path):
    headers = {"Authorization": f"Bearer {token}"}
    return server.http.request(method, server.url + path, headers=headers, content="?").status_code


def test_every_route_asks_for_its_role(server):
    paths = server.http.get(f"{server.url}/openapi.json").json()["paths"]
    roles = {(m.upper(), path): op.get("x-role") for path in paths for m, op in paths[path].items()}
    assert roles["POST", "/api/v1/tasks"] == "submit"
    assert roles["GET", "/api/v1/connection"] == roles["PATCH", "/api/v1/tasks"] == "worker"
    assert roles["POST", "/api/v1/dead-letters/purge"] == "admin"
    assert {path for (_, path), role in roles.items() if role is None} == {"/healthz", "/readyz"}
    for (method, path), role in roles.items():
        if role is None:
            assert status_for(server, "wrong", method, path) == 200
            continue
        assert status_for(server, "wrong", method, path) == 401, path
        for lesser in ROLES[: ROLES.index(role)]:
            assert status_for(server, f"secret-of-{lesser}", method, path) == 403, path
        if path != "/api/v1/events":
            assert status_for(server, f"secret-of-{role}", method, path) not in (401, 403), path
    unsigned = server.http.get("/stats", headers={"Authorization": ""})
    assert (unsigned.status_code, unsigned.headers["www-authenticate"]) == (401, "Bearer")


def test_a_worker_needs_only_the_address_and_a_token_and_no_secret_shows(
    server, shared_system, certificates
):
    env = {"SYNTHORG_TOKEN": "secret-of-worker", "SYNTHORG_CA_FILE": certificates["ca"]}
    worker = shared_system.worker(server, "--log-level", "debug", env=env)
    assert len(server.result(server.submit("parent", 0))) == 3
    failed = server.finished(server.submit("give_up"))
    server.call("POST", f"/dead-letters/{failed['id']}/replay")
    assert server.items("/dead-letters/replays")[0]["actor"] == "ops"

    connection = server.get("/connection")
    assert connection["nats_url"].startswith("tls://")
    shown = server.log + worker.log + server.http.get("/workers").text
    for process in server.family() + worker.family():
        shown += " ".join(process.cmdline())
    assert "secret-of" not in shown
    assert connection["nats_token"] not in shown
    assert stat.S_IMODE(server.data_dir.stat().st_mode) == 0o700
    for name in ("synthorg.db", "synthorg.db-wal", "nats.conf", "broker.json"):
        assert stat.S_IMODE((server.data_dir / name).stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("token", "trusts", "cause"),
    [("secret-of-submit", True, "role worker"), ("secret-of-worker", False, "not trusted")],
)
def test_a_worker_that_cannot_get_in_says_why(server, system, certificates, token, trusts, cause):
    env = {"SYNTHORG_TOKEN": token, "SYNTHORG_CA_FILE": certificates["ca"] if trusts else ""}
    run = system.run("worker", "start", "--app", "jobs:app", "--workers", 1, server=server, env=env)
    assert run.returncode == 2
    assert cause in run.stderr.splitlines()[-1]


def test_your_own_broker_with_tls_and_a_password(system, certificates):
    config = (
        f'tls {{ cert_file: "{certificates["cert"]}", key_file: "{certificates["key"]}" }}\n'
        'authorization { user: "queue", password: "hunter2" }'
    )

    def settings(password):
        nats = {"user": "queue", "password": password, "tls": {"ca_file": certificates["ca"]}}
        return {"communication": {"message_bus": {"nats": nats}}}

    with NatsServer(system.folder / "broker", config) as broker:
        url = broker.url.replace("nats:", "tls:")
        refused = system.server(settings=settings("hunter3"), nats_url=url, start=False)
        assert refused.start(wait=False).process.wait(60) == 1
        assert "Authorization" in refused.log.splitlines()[-1]
        server = system.server(settings=settings("hunter2"), nats_url=url)
        worker = system.worker(server, env={"SYNTHORG_CA_FILE": certificates["ca"]})
        assert server.result(server.submit("add", 1, 2)) == 3
    assert "hunter" not in refused.log + server.log + worker.log
