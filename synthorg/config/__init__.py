"""Settings: flags, over the environment, over `.env`, over `synthorg.yaml`, over defaults."""

from synthorg.config.loading import load_settings
from synthorg.config.model import NatsSettings, Settings

__all__ = ["NatsSettings", "Settings", "load_settings"]
