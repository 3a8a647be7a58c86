"""Settings as people type them: variables, durations, lists, numbers and near misses."""

from pathlib import Path

import pytest

from synthorg import App, Client, ConfigError
from synthorg.config import Settings, load_settings
from synthorg.config.loading import load_rules
from synthorg.config.near_misses import find_near_misses
from synthorg.config.section import all_keys

FILE, DOTENV = Path("synthorg.yaml"), Path(".env")
AWKWARD = "a: b, #c {d} 'e' \"f\" ${G} *h\n- i"


@pytest.fixture(autouse=True)
def _variables(_own_folder_and_settings, monkeypatch):
    monkeypatch.setenv("SET", "hunter2")
    monkeypatch.setenv("EMPTY", "")
    monkeypatch.setenv("AWKWARD", AWKWARD)
    monkeypatch.delenv("UNSET", raising=False)


def load(text, **options):
    FILE.write_text(text)
    return load_settings(**options)


@pytest.mark.parametrize(
    ("written", "token"),
    [
        ("${SET}", "hunter2"),
        ('"${SET}"', "hunter2"),
        ("$SET", "hunter2"),
        ("a-${SET}-${SET}", "a-hunter2-hunter2"),
        ("u:$SET@host", "u:hunter2@host"),
        ("${AWKWARD}", AWKWARD),
        ("${UNSET:-a, b}", "a, b"),
        ("${EMPTY:-x}", "x"),
        ("a${EMPTY-x}", "a"),
        ("${UNSET:-${SET}}", "hunter2"),
        ("${IN_FILE}", "hunter2!"),
        ("$${SET}", "${SET}"),
        ("$$SET", "$SET"),
        *((text, text) for text in ("pa$$word", "$2b$12$SET/x", "pa$SET", "$ecret", "a$", "$$")),
        *((text, text) for text in ("0123", "no", "1:30", "1e3", "1.10", "2030-01-01")),
    ],
)
def test_a_token_is_what_was_meant(written, token):
    DOTENV.write_text("SET=hunter2\nIN_FILE=${SET}!\nUNUSED=${UNSET}\n")
    settings = load(f"token: {written}\nauth:\n  tokens: [{{token: {written}, role: admin}}]")
    assert settings.token.get_secret_value() == token
    assert settings.auth.tokens[0].token.get_secret_value() == token


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("token: ${UNSET}", "token: the variable UNSET is not set"),
        ("token: hunter2-${EMPTY}", "EMPTY is empty"),
        ("token: $UNSET", "UNSET is not set"),
        ("token: ${UNSET:?ask Ada}", "UNSET is not set; ask Ada"),
        ("token: ${BROKEN}", "BROKEN in .env: the variable UNSET is not set"),
        ("token: ${hunter2", "expected ${NAME}"),
        ("token: ${{ secrets.hunter2 }}", "expected ${NAME}"),
        ("token: *hunter2", "put quotes around"),
        ("token: !hunter2", "put quotes around"),
        ("auth: {tokens: [{token:hunter2, role: admin}]}", "a space after the colon"),
        ("auth: {tokens: [{token: ${UNSET:-}, role: admin}]}", "give either token"),
        ("server: {port: ${SET}}", "server.port: expected a whole number"),
        ("queue: {max_deliver: 50.000}", "50.000 is ambiguous; write 50000 or 50"),
        ("queue:\n  max_deliver: 50,000", "50,000 is ambiguous"),
        ("queue: {max_deliver: 50,000}", "a comma in a number is ambiguous"),
        ("queue: {max_deliver: 2.5}", "a whole number"),
        ("queue: {max_deliver: yes}", "a whole number"),
        ("queue: {ack_wait_seconds: 1:30}", "write 1h30m or 1m30s"),
        ("queue: {ack_wait_seconds: 5 parsecs}", "a duration such as"),
        ("queue:\n  backoff_seconds: 0,5", "write 0.5"),
        ("retention: {failed_days: 3M}", "3M is ambiguous"),
        ("routing: {rate_limits: {local: {per_minute: 1.500}}}", "write 1500 or 1.5"),
        ("max_deliver: 3", "did you mean 'queue.max_deliver'"),
        ("port: 3", "did you mean 'server.port'"),
        ("Server: {port: 3}", "did you mean 'server'"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause_and_no_secret(text, problem):
    DOTENV.write_text("BROKEN=${UNSET}")
    with pytest.raises(ConfigError, match=r"^synthorg\.yaml, line \d: ") as raised:
        load(text)
    assert problem in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_variables_work_in_the_rules_file_and_for_any_type(monkeypatch):
    DOTENV.write_text("TIERS=standard, big\nLIMIT=4\nSYNTHORG_TOKEN='$SET'")
    Path("rules.yaml").write_text("tiers: ${TIERS}\nrate_limits: {big: {max_concurrent: $LIMIT}}")
    monkeypatch.setenv("LIMIT", "5")
    settings = load("routing: {rules_path: ${UNSET:-rules.yaml}}\ndatabase_url: ${UNSET:-}")
    rules = load_rules(settings.routing)
    assert (rules.tiers, rules.rate_limits["big"].max_concurrent) == (["standard", "big"], 5)
    assert (settings.database_url, settings.token.get_secret_value()) == (None, "$SET")


def test_an_unset_variable_in_dotenv_is_refused_unless_it_is_overridden():
    DOTENV.write_text("SYNTHORG_DATABASE_URL=${UNSET}")
    with pytest.raises(ConfigError, match=r"^\.env: database_url: the variable UNSET is not set"):
        load_settings()
    assert load_settings(flags={"database_url": "sqlite:///a"}).database_url


def test_only_the_server_needs_the_variables_of_its_own_settings():
    FILE.write_text(
        "server: {port: 81, data_dir: $UNSET, tls: {cert_file: a, key_file: $UNSET}}\n"
        "database_url: $UNSET\nauth: {tokens: [{token: $UNSET, role: admin}]}\n"
        "communication: {message_bus: {nats: {port: $UNSET, url: a}}}\nworker: {concurrency: 3}"
    )
    worker = load_settings(purpose="worker")
    assert (worker.worker.concurrency, worker.nats.urls) == (3, ["nats://a"])
    urls = {worker.api_url, App().settings.api_url, Client()._remote.endpoints[0].url}
    assert urls == {"https://127.0.0.1:81"}
    with pytest.raises(ConfigError, match="UNSET"):
        load_settings()
    with pytest.raises(ConfigError, match=r"server\.port: the variable UNSET"):
        load("server: {port: $UNSET}", purpose="client")


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("server: {port: 81}", "http://127.0.0.1:81"),
        ("server: {host: 0.0.0.0}", "http://127.0.0.1:3001"),
        ("server: {host: '::', port: 81}", "http://[::1]:81"),
        ("server: {host: a.test, tls: {cert_file: a, key_file: b}}", "https://a.test:3001"),
        (
            "server: {port: 81}\napi_url: [http://a.test, http://b.test]",
            "http://a.test,http://b.test",
        ),
    ],
)
def test_the_api_is_where_the_server_listens_unless_it_is_named(text, url):
    settings = load(text)
    assert settings.api_url == url
    assert ("api_url" in settings.model_fields_set) == ("api_url" in text)


@pytest.mark.parametrize(
    "path", [path for path in all_keys(Settings) if path[-1].endswith(("_seconds", "_days"))]
)
def test_every_duration_takes_a_unit(path, monkeypatch):
    monkeypatch.setenv("SYNTHORG_" + "__".join(path).upper(), "12s")
    value = load_settings()
    for key in path:
        value = getattr(value, key)
    assert value == pytest.approx(12 / 86400 if path[-1].endswith("_days") else 12)


@pytest.mark.parametrize(
    ("written", "seconds"),
    {
        "500ms": 0.5,
        "5m": 300,
        "1h30m": 5400,
        "1H 30M": 5400,
        "1.5 hours": 5400,
        "01:30:00": 5400,
        "PT1H30M": 5400,
        "7d": 604800,
        "010": 10,
        "1.500": 1.5,
        "1e3": 1000,
    }.items(),
)
def test_durations(written, seconds):
    assert load(f"queue:\n  max_backoff_seconds: {written}").queue.max_backoff_seconds == seconds


@pytest.mark.parametrize("written", ["1000000", "01000000", "1_000_000", "1,000,000", "1e6"])
def test_counts(written):
    assert load(f"queue:\n  max_deliver: {written}").queue.max_deliver == 10**6


def test_lists_take_commas_and_words_stay_words(monkeypatch):
    monkeypatch.setenv("SYNTHORG_COMMUNICATION__MESSAGE_BUS__CHANNELS", "#a, #b")
    settings = load(
        "routing: {tiers: [no, on, 1], tier_overrides: {yes: no}}\n"
        "log: {completions: yes, level: DEBUG}\n"
        "communication: {transport: {options: {size: 3, fast: true, key: ${SET}}}}"
    )
    assert settings.communication.message_bus.channels == ["#a", "#b"]
    assert settings.routing.tiers == ["no", "on", "1"]
    assert settings.routing.tier_overrides == {"yes": "no"}
    assert (settings.log.completions, settings.log.level) == (True, "debug")
    assert settings.communication.transport.options == {"size": 3, "fast": True, "key": "hunter2"}


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("SYNTHORG_DATABSE_URL", "DATABASE_URL"),
        ("SYNTHORG_DATABASE__URL", "DATABASE_URL"),
        ("SYNTHORG__DATABASE_URL", "DATABASE_URL"),
        ("SYNTORG_DATABASE_URL", "DATABASE_URL"),
        ("SYNTH_ORG_TOKEN", "TOKEN"),
        ("SYNTHORG_BROKER_URL", "NATS_URL"),
        ("SYNTHORG_SERVER_PORT", "SERVER__PORT"),
        ("SYNTHORG_SEVER__PORT", "SERVER__PORT"),
        ("SYNTHORG_PORT", "SERVER__PORT"),
        ("SYNTHORG_ACK_WAIT", "QUEUE__ACK_WAIT_SECONDS"),
        ("SYNTHORG_NATS__TOKEN", "COMMUNICATION__MESSAGE_BUS__NATS__TOKEN"),
        ("QUEUE__MAX_DELIVER", "QUEUE__MAX_DELIVER"),
    ],
)
def test_a_near_miss_of_a_variable_names_the_right_one(name, meant, monkeypatch):
    monkeypatch.setenv(name, "hunter2")
    DOTENV.write_text(f"{name}=hunter2")
    assert find_near_misses(None, load_settings()) == [
        f"{name} in {source} is not a setting, and is ignored; did you mean SYNTHORG_{meant}?"
        for source in ("the environment", ".env")
    ]


def test_what_is_read_or_is_for_others_gets_no_warning(monkeypatch):
    for name in ("YES", "LOG_LEVEL", "SERVICE_HOST", "PORT_3001_TCP_ADDR", "ADMIN_TOKEN"):
        monkeypatch.setenv(f"SYNTHORG_{name}", "info")
    monkeypatch.setenv("SYNTHORG_PORT", "tcp://127.0.0.1:3001")
    monkeypatch.setenv("DATABASE_URL", "sqlite:///mine")
    Path("synthorg.example.yaml").touch()
    assert find_near_misses(None, load("token: ${SYNTHORG_ADMIN_TOKEN}")) == []


@pytest.mark.parametrize(
    "name", ["SynthOrg.yaml", "synthorg.yaml.txt", "syntorg.yml", "synthorg.toml", ".env.txt"]
)
def test_a_near_miss_of_a_file_is_named(name):
    Path(name).touch()
    warnings = find_near_misses(None, load_settings())
    # Some file systems take a name in any case.
    assert FILE.exists() or warnings[0].startswith(f"{name} is not read")


def test_yml_is_read_unless_yaml_is_there_too():
    Path("synthorg.yml").write_text("server: {port: 1}")
    assert load_settings().server.port == 1
    assert find_near_misses(None, load_settings()) == []
    assert load("server: {port: 2}").server.port == 2
    [warning] = find_near_misses(None, load_settings())
    assert warning.startswith("synthorg.yml is not read, since synthorg.yaml")
