"""The `routing` settings, which are also the keys of a `router_rules.yaml`."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from synthorg.config.section import Section
from synthorg.errors import did_you_mean
from synthorg.tasks.names import DEFAULT_TIER, LANE_PATTERN

_LaneName = Annotated[str, Field(pattern=LANE_PATTERN)]
_Count = Annotated[int, Field(ge=1, le=10**15)]


class Limit(Section):
    """Limits on one tier or one queue, over the whole fleet."""

    max_concurrent: _Count | None = None
    per_minute: Annotated[float, Field(ge=1e-6, le=1e12)] | None = None
    burst: _Count = 1
    tokens_per_minute: _Count | None = None
    on_limit: Literal["wait", "dead_letter"] = "wait"

    @model_validator(mode="after")
    def _check_burst(self) -> Self:
        if self.burst != 1 and self.per_minute is None:
            raise ValueError("burst has no effect without per_minute; set that too")
        return self


class RoutingRules(Section):
    tiers: list[_LaneName] = Field(default=["local", DEFAULT_TIER, "frontier"], min_length=1)
    tier_overrides: dict[str, str] = Field(default_factory=dict)
    rate_limits: dict[str, Limit] = Field(default_factory=dict)
    queue_limits: dict[_LaneName, Limit] = Field(default_factory=dict)

    @field_validator("tier_overrides", "rate_limits")
    @classmethod
    def _check_tiers(cls, value: dict[str, object], info: ValidationInfo) -> dict[str, object]:
        tiers = info.data.get("tiers")
        for key, entry in value.items():
            tier = entry if isinstance(entry, str) else key
            if tiers is not None and tier not in tiers:
                where = f"{key}: " if isinstance(entry, str) else ""
                raise ValueError(
                    f"{where}{tier!r} is not one of the tiers ({', '.join(tiers)})"
                    + did_you_mean(tier, tiers)
                )
        return value


class RoutingSettings(RoutingRules):
    rules_path: Path | None = None
