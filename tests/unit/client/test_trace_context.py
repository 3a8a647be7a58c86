"""Trace context where nobody records spans."""

import subprocess
import sys

import pytest

from synthorg import tracing

PARENT = f"00-{'a' * 32}-{'b' * 16}-01"


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        ({"traceparent": PARENT, "tracestate": "a=1", "x": "y"}, {"tracestate": "a=1"}),
        ({"traceparent": PARENT, "tracestate": "a=1\r\nx: y"}, {}),
        ({"traceparent": f"{PARENT}\n"}, None),
        (None, None),
    ],
)
def test_only_a_well_formed_context_is_passed_on(given, passed):
    with tracing.continue_trace("work", given):
        assert tracing.carrier() == (None if passed is None else {"traceparent": PARENT, **passed})
    assert tracing.carrier() is None


def test_a_messages_own_context_is_kept():
    with tracing.continue_trace("work", {"traceparent": PARENT}):
        assert tracing.with_trace({"a": "b"}) == {"traceparent": PARENT, "a": "b"}
        assert tracing.with_trace({"traceparent": "own"}) == {"traceparent": "own"}


def test_a_wrong_exporter_is_a_warning():
    script = "from synthorg import tracing; print(tracing.is_recording())"
    said = subprocess.run(
        [sys.executable, "-c", script],
        env={"OTEL_TRACES_EXPORTER": "zipkni"},
        capture_output=True,
        text=True,
    )
    assert said.stdout == "False\n"
    assert "the exporter zipkni is not installed" in said.stderr
