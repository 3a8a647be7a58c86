import pytest

from synthorg.config.loading import load_rules, load_settings
from synthorg.config.model import QueueSettings
from synthorg.config.routing import RoutingRules
from synthorg.dispatch.router import Route, Router
from synthorg.errors import ConfigError, InvalidRequest
from synthorg.tasks.submission import Options

RULES = RoutingRules(
    tier_overrides={"summarise": "local"}, queue_limits={"q": {"tokens_per_minute": 100}}
)
ROUTER = Router(RULES, QueueSettings(max_deliver=7))


def test_an_option_comes_from_the_request_else_the_handler_else_the_settings():
    assert ROUTER.route("job", Options(), None) == Route("default", "standard", 1, 7, None, 1)
    handler = Options("h", "frontier", "high", 5, 30, 9)
    assert ROUTER.route("job", Options(), handler) == Route("h", "frontier", 2, 5, 30, 9)
    asked = Options("a", "local", "low", 1, 2, 0)
    assert ROUTER.route("job", asked, handler) == Route("a", "local", 0, 1, 2, 0)


def test_the_operators_tier_wins_over_the_tasks_own():
    assert ROUTER.route("summarise", Options(tier="frontier"), None).tier == "local"


def test_an_unknown_tier_and_an_estimate_that_never_fits_are_refused():
    with pytest.raises(InvalidRequest, match="did you mean 'local'") as refusal:
        ROUTER.route("summarise", Options(tier="locl"), None)
    assert refusal.value.code == "unknown_tier"
    assert ROUTER.route("job", Options(queue="q"), None, tokens=100).queue == "q"
    with pytest.raises(InvalidRequest, match="queue q"):
        ROUTER.route("job", Options(queue="q"), None, tokens=101)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (
            "rate_limits: {frontier: {per_minit: 5}}",
            "frontier.per_minit.*did you mean 'per_minute'",
        ),
        ("rate_limits: {fronter: {per_minute: 5}}", "did you mean 'frontier'"),
        ("tier_overrides: {job: locl}", "job: 'locl' is not one of the tiers"),
        ("queue_limits: {q: {burst: 5}}", "without per_minute"),
        ("queue_limits: {q: {max_concurrent: 0}}", "queue_limits.q.max_concurrent"),
        ("tiers: [a.b]", "tiers.0"),
    ],
)
def test_a_mistake_in_the_rules_names_the_file_and_the_key(tmp_path, text, problem):
    (tmp_path / "router_rules.yaml").write_text(text)
    settings = load_settings(flags={"routing.rules_path": "router_rules.yaml"})
    with pytest.raises(ConfigError, match=f"router_rules.yaml.*{problem}"):
        load_rules(settings.routing)
