"""What a process needs to load the same settings and app as the command that started it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Struct, field
from msgspec.structs import replace

from synthorg import tracing
from synthorg.logs import configure_logging, reassert_logging, share_logging

if TYPE_CHECKING:
    from synthorg.config import Settings
    from synthorg.execution.definitions import AppDefinition


class Launch(Struct, frozen=True):
    """It goes to child processes through a socket, since flags can hold secrets."""

    app: str
    config: str | None = None
    flags: dict[str, Any] = {}
    #: Where the command was started. The app's code may move its own process elsewhere.
    folder: str = field(default_factory=os.getcwd)
    purpose: Literal["server", "worker"] = "server"

    def load_settings(self) -> "Settings":
        from synthorg.config import load_settings

        file = Path(self.config) if self.config else None
        return load_settings(file, self.flags, purpose=self.purpose)

    def prepare(self) -> "Settings":
        """Load the settings, and set up this process's logs by them."""
        settings = self.load_settings()
        configure_logging(settings.log.level, settings.log.format)
        return settings

    def load_app(self) -> tuple["AppDefinition", "Settings"]:
        """An address or a token in the app's code wins over all settings but a flag."""
        from synthorg.execution.loading import load_app

        settings = self.prepare()
        share_logging(force_level="level" in settings.log.model_fields_set)
        try:
            app = load_app(self.app)
        finally:
            reassert_logging()
        if own := {
            key: value
            for key, value in (("api_url", app.api_url), ("token", app.token))
            if value is not None and self.flags.get(key) is None
        }:
            settings = replace(self, flags=self.flags | own).load_settings()
        app.configure(settings)
        tracing.prepare("synthorg-worker")
        return app, settings
