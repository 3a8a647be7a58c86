"""The pytest fixture. pytest imports this in every project that has SynthOrg, so it is light."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from synthorg.app.app import App
    from synthorg.testing import Harness


@pytest.fixture
def synthorg_harness() -> Iterator[Callable[..., "Harness"]]:
    """Call it with an app, to open a `synthorg.testing.Harness` for the rest of the test."""
    from synthorg.testing import Harness

    with contextlib.ExitStack() as stack:

        def open_harness(app: "App", **options: Any) -> Harness:
            return stack.enter_context(Harness(app, **options))

        yield open_harness
