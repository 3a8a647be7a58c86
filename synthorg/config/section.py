"""What every group of settings has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, model_validator

Seconds = Annotated[float, Field(gt=0, le=10 * 365 * 86400)]


class Section(BaseModel):
    """A group of settings. Unknown keys are errors, and no error repeats a value."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _blank_means_default(cls, data: object) -> object:
        # YAML reads a heading whose lines are all commented out as null.
        if not isinstance(data, dict):
            return {} if data is None else data
        known = cls.model_fields
        return {key: value for key, value in data.items() if value is not None or key not in known}
