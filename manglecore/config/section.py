"""What every section of a config shares: unknown keys are refused, with advice."""

from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic_core import PydanticCustomError

from manglecore.config import values
from manglecore.config.values import one_of
from manglecore.coordinates.frames import FRAMES

Frame = Annotated[str, one_of(tuple(FRAMES))]


def error_at(place: tuple[str | int, ...], cause: str) -> PydanticCustomError:
    """Return an error that belongs to a key within the section being checked."""
    return PydanticCustomError("at_key", "{cause}", {"place": place, "cause": cause})


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    shorthand: ClassVar[str | None] = None  # the key that a bare value stands for

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, section: Any) -> Any:
        keys = list(cls.model_fields)
        if section is None or section == "":
            return {}
        if cls.shorthand and isinstance(section, str):
            return {cls.shorthand: section}
        if not isinstance(section, dict):
            raise ValueError(f"expected a section with keys such as `{keys[0]}:`, not `{section}`")
        for key in section:
            if key not in keys:
                raise error_at((key,), f"unknown key `{key}`; {advice_on_key(key, keys)}")
        return section


def advice_on_key(key: str, keys: list[str]) -> str:
    if key[:1].isdigit():
        return "inside { } a comma starts a new key, so write numbers with a decimal point and no commas"
    if ":" in key:
        return "YAML needs a space after the colon"
    return values.advice(key, keys)
