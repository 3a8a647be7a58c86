"""Where settings come from, and how a mistake in them is told."""

import re
from pathlib import Path

import pytest

import synthorg
from synthorg import ConfigError
from synthorg.config import Settings, load_settings
from synthorg.config.loading import load_rules
from synthorg.config.section import all_keys

FILE = Path("synthorg.yaml")


def test_each_source_wins_over_those_below_it(monkeypatch):
    keys = ["ack_wait_seconds", "backoff_seconds", "max_backoff_seconds", "max_deliver"]
    FILE.write_text("queue:\n" + "".join(f"  {key}: 1\n" for key in keys))
    Path(".env").write_text(
        "OTHER=x\n" + "".join(f"SYNTHORG_QUEUE__{k.upper()}=2\n" for k in keys[1:])
    )
    for key in keys[2:]:
        monkeypatch.setenv(f"SYNTHORG_QUEUE__{key.upper()}", "3")
    queue = load_settings(flags={"queue.max_deliver": 4, "queue.backoff_seconds": None}).queue
    assert [getattr(queue, key) for key in keys] == [1, 2, 3, 4]


def test_short_forms_and_lists_in_the_environment(monkeypatch):
    monkeypatch.setenv("SYNTHORG_NATS_URL", "nats://a:1,b:2")
    monkeypatch.setenv("SYNTHORG_TOKEN", "12345")
    monkeypatch.setenv("SYNTHORG_YES", "1")
    monkeypatch.setenv("SYNTHORG_API_URL", "")
    monkeypatch.setenv("SYNTHORG_AUTH__TOKENS", '[{"token": "t", "role": "read"}]')
    settings = load_settings()
    assert settings.nats.urls == ["nats://a:1", "nats://b:2"]
    assert settings.token.get_secret_value() == "12345"
    assert settings.api_url == Settings().api_url
    assert settings.auth.tokens[0].role == "read"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_read_the_same_however_they_were_saved(encoding):
    FILE.write_bytes("routing:\r\n\r\n  rules_path: règles.yaml\r\n".encode(encoding))
    Path("règles.yaml").write_bytes("tiers: [standard, big]\r\n".encode(encoding))
    Path(".env").write_bytes("SYNTHORG_SERVER__PORT=5\r\n\r\nSYNTHORG_TOKEN=é\r\n".encode(encoding))
    settings = load_settings()
    assert (settings.server.port, settings.token.get_secret_value()) == (5, "é")
    assert load_rules(settings.routing).tiers == ["standard", "big"]


def test_paths_in_a_file_are_relative_to_it(monkeypatch):
    Path("etc").mkdir()
    Path("etc/own.yaml").write_text("server: {data_dir: data}\nqueue:\n  # max_deliver: 9\n")
    monkeypatch.setenv("SYNTHORG_CONFIG", "etc/own.yaml")
    assert load_settings().server.data_dir == Path("etc/data")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("queue:\n\n  max_delivr: 3", "line 3: queue.max_delivr: .*did you mean 'max_deliver'"),
        ("server:\n  port: http", "line 2: server.port: .*integer"),
        ("queue: 3", "line 1: queue: expected keys and values"),
        ("log: {}\nlog: {}", "line 2: log is already set on line 1"),
        ("queue:\n\tmax_deliver: 3", "line 2: .*spaces, not tabs"),
        ("server:\n  port:\xa080\n  host: a", "line 2: a no-break space"),
        ("server:\n\xa0\xa0port: 80", "line 2: a no-break space"),
        ("- a", "expected lines of `key: value`"),
        ("auth:\n  tokens:\n    - {token: hunter2, role: root}", "line 3: auth.tokens.0.role"),
        ("auth:\n  tokens:\n    - {token: hunter2, rol: read}", "did you mean 'role'"),
        ("routing:\n  rate_limits:\n    local: {per_min: 1}", "did you mean 'per_minute'"),
        ("queue: {ack_wait_seconds: .nan}", "queue.ack_wait_seconds"),
    ],
)
def test_a_mistake_in_the_file_names_its_line_and_no_secret(text, message):
    FILE.write_text(text)
    with pytest.raises(ConfigError, match=f"^synthorg.yaml, .*{message}") as raised:
        load_settings()
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("SYNTHORG_SERVER__PORT", "x", "server.port"),
        ("SYNTHORG_SERVER__PROT", "1", "did you mean 'port'"),
        ("SYNTHORG_AUTH__TOKENS", "[{", "SYNTHORG_AUTH"),
    ],
)
def test_a_mistake_in_the_environment_says_so(monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    with pytest.raises(ConfigError, match=f"^the environment: .*{message}"):
        load_settings()


def test_a_named_file_must_exist():
    with pytest.raises(ConfigError, match=r"cannot read gone\.yaml"):
        load_settings(Path("gone.yaml"))


def test_every_setting_is_documented():
    page = (Path(synthorg.__file__).parents[1] / "docs/settings.md").read_text()
    own = {
        key
        for key in map(".".join, all_keys(Settings))
        if not key.startswith(("communication.", "routing."))
    }
    assert own - set(re.findall(r"`([\w.]+)`", page)) == set()
