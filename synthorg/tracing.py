"""W3C trace context from submitters to handlers and on, and spans if someone records them.

OpenTelemetry is imported only if the program has imported it, or `OTEL_*` variables ask for an
exporter. Without it, a context that came in is still passed on.
"""

import functools
import logging
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from opentelemetry.trace import Span, TracerProvider

__all__ = ["continue_trace"]

log = logging.getLogger(__name__)

Carrier = Mapping[str, str]
Kind = Literal["INTERNAL", "PRODUCER", "CONSUMER"]

_API = "opentelemetry.trace"
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")
_TRACESTATE = re.compile(r"[!-~][ -~]{0,511}(?<! )")
_NO_SPAN = nullcontext()

#: The context that came in, for a process that records no spans of its own.
_passed_on: ContextVar[Carrier | None] = ContextVar("synthorg_trace", default=None)
_service = "synthorg-client"


def prepare(service: str) -> None:
    """Name a process that SynthOrg runs, and load its exporter before there is work."""
    global _service
    _service = service
    _exporting_provider()


def carrier() -> Carrier | None:
    """Return the headers that continue the current trace, if there is one."""
    # A module that another thread is still importing has no span yet.
    current_span = getattr(sys.modules.get(_API), "get_current_span", None)
    if current_span is None or not current_span().get_span_context().is_valid:
        return _passed_on.get()
    headers: dict[str, str] = {}
    _propagator().inject(headers)
    return _well_formed(headers)


def with_trace(headers: Mapping[str, str] | None) -> Mapping[str, str] | None:
    """Add the current trace to a message's headers, unless they carry one."""
    if (current := carrier()) is None:
        return headers
    if headers is None:
        return current
    if not isinstance(headers, Mapping) or "traceparent" in headers:
        return headers
    return {**current, **headers}


def is_recording() -> bool:
    return _provider() is not None


def span(action: str, subject: str, kind: Kind = "INTERNAL") -> AbstractContextManager[object]:
    """Record a part of the current trace, or the start of a new one."""
    provider = _provider()
    return _NO_SPAN if provider is None else _start(provider, f"{action} {subject}", kind)


def submitting(name: str) -> AbstractContextManager[object]:
    return span("submit", name, "PRODUCER")


@contextmanager
def continue_trace(
    name: str, headers: Mapping[str, str] | None, attributes: Mapping[str, Any] | None = None
) -> Iterator["Span | None"]:
    """Work within the trace that a message's headers carry, in a span called `name`.

    Message handlers and agents are run like this already. Use it around a message that you
    took from a subscription or from `bus.receive`.
    """
    parent = _well_formed(headers or {})
    token = _passed_on.set(parent)
    try:
        if (provider := _provider()) is None:
            yield None
        else:
            context = _propagator().extract(parent or {})
            with _start(provider, name, "CONSUMER", context, attributes) as started:
                yield started
    finally:
        _passed_on.reset(token)


def receiving(action: str, subject: str, headers: Carrier) -> AbstractContextManager[object]:
    """Continue a message's trace. One that carries none starts none."""
    return continue_trace(f"{action} {subject}", headers) if "traceparent" in headers else _NO_SPAN


def share_provider() -> None:
    """Let handlers' own spans be exported too, unless the app has set up a provider.

    This waits for the first task, since a start-up hook could not replace a provider.
    """
    if _global_provider() is None and (provider := _exporting_provider()) is not None:
        sys.modules[_API].set_tracer_provider(provider)


def mark_failed(failed: "Span", kind: str, message: str, traceback: str | None) -> None:
    from opentelemetry.trace import StatusCode

    failed.set_status(StatusCode.ERROR, f"{kind}: {message[:500]}")
    failed.set_attribute("error.type", kind)
    details = {"type": kind, "message": message, "stacktrace": traceback or ""}
    failed.add_event("exception", {f"exception.{key}": text for key, text in details.items()})


def server_telemetry() -> Any:
    """FastAPI's settings for the server: a span for each request that is part of a trace."""
    prepare("synthorg-server")

    def is_untraced(scope: Mapping[str, Any]) -> bool:
        return all(name != b"traceparent" for name, _ in scope["headers"])

    provider = _provider()
    off = dict.fromkeys(("metrics", "logs", "operation_spans", "auto_configure"), False)
    return {
        "tracing": provider is not None,
        "tracer_provider": provider,
        "exclude": is_untraced,
        **off,
    }


def _start(
    provider: "TracerProvider",
    name: str,
    kind: Kind,
    context: Any = None,
    attributes: Mapping[str, Any] | None = None,
) -> AbstractContextManager["Span"]:
    from opentelemetry.trace import SpanKind

    started: AbstractContextManager[Span] = _tracer(provider).start_as_current_span(
        name, context, SpanKind[kind], attributes
    )
    return started


@functools.lru_cache(maxsize=2)
def _tracer(provider: Any) -> Any:
    return provider.get_tracer("synthorg")


@functools.cache
def _propagator() -> Any:
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return TraceContextTextMapPropagator()


def _well_formed(headers: Carrier) -> Carrier | None:
    """Anyone can submit a context, and it goes on into headers."""
    parent, state = headers.get("traceparent", ""), headers.get("tracestate", "")
    if not _TRACEPARENT.fullmatch(parent):
        return None
    return {"traceparent": parent} | ({"tracestate": state} if _TRACESTATE.fullmatch(state) else {})


def _provider() -> "TracerProvider | None":
    return _global_provider() or _exporting_provider()


def _global_provider() -> "TracerProvider | None":
    api = sys.modules.get(_API)
    if api is None or not hasattr(api, "get_tracer_provider"):
        return None
    provider: TracerProvider = api.get_tracer_provider()
    return None if type(provider).__module__ == _API else provider


@functools.cache
def _exporting_provider() -> "TracerProvider | None":
    """Make the provider that the standard variables ask for. A mistake in them stops no work."""
    names = _exporter_names()
    if not names:
        return None
    try:
        from importlib.metadata import entry_points

        from opentelemetry.sdk.resources import Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        installed = entry_points(group="opentelemetry_traces_exporter")
        if missing := [name for name in names if name not in installed.names]:
            raise LookupError(f"the exporter {missing[0]} is not installed")
        resource = Resource.create()
        if str(resource.attributes["service.name"]).startswith("unknown_service"):
            resource = resource.merge(Resource({"service.name": _service}))
        provider = TracerProvider(resource=resource)
        for name in names:
            provider.add_span_processor(BatchSpanProcessor(installed[name].load()()))
    except ImportError:
        log.warning("OTEL variables are set, but exporting traces needs SynthOrg's extra 'otel'")
    except Exception as error:
        log.warning("traces are not exported: %s", error)
    else:
        return provider
    return None


def _exporter_names() -> list[str]:
    def variable(name: str) -> str:
        return os.environ.get(f"OTEL_{name}", "").strip().lower()

    if variable("SDK_DISABLED") == "true":
        return []
    endpoint = variable("EXPORTER_OTLP_TRACES_ENDPOINT") or variable("EXPORTER_OTLP_ENDPOINT")
    protocol = variable("EXPORTER_OTLP_TRACES_PROTOCOL") or variable("EXPORTER_OTLP_PROTOCOL")
    otlp = "otlp_proto_grpc" if protocol == "grpc" else "otlp_proto_http"
    asked = (variable("TRACES_EXPORTER") or ("otlp" if endpoint else "none")).replace(",", " ")
    return [otlp if name == "otlp" else name for name in asked.split() if name != "none"]
