"""The sections of a config, their defaults and their checks. docs/config.md explains each key."""

import math
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from manglecore.config import values
from manglecore.config.values import Angle, Flag, Integer, Number, Text, Texts, one_of
from manglecore.coordinates.frames import FRAMES
from manglecore.coordinates.units import unit_letter
from manglecore.formats.limits import MAX_LMAX, MAX_NSIDE
from manglecore.formats.reader import FORMATS
from manglecore.resolve.layers import COMBINE_MODES
from manglecore.weights.user_function import split_function

_ARCSEC = math.radians(1 / 3600)
_WEIGHT_SOURCES = ("function", "table", "healpix", "sectors")

Frame = Annotated[str, one_of(tuple(FRAMES))]
Tolerance = Annotated[Angle, Field(ge=0)]


def fault_at(place: tuple[str | int, ...], cause: str) -> PydanticCustomError:
    """Return an error that belongs to a key within the section being checked."""
    return PydanticCustomError("fault", "{cause}", {"place": place, "cause": cause})


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    shorthand: ClassVar[str | None] = None  # the key that a bare value stands for

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, section: Any) -> Any:
        keys = list(cls.model_fields)
        if section == "":
            return {}
        if cls.shorthand and isinstance(section, str):
            return {cls.shorthand: section}
        if not isinstance(section, dict):
            raise ValueError(f"expected a section with keys such as `{keys[0]}:`, not `{section}`")
        for key in section:
            if key not in keys:
                raise fault_at((key,), f"unknown key `{key}`; {_advice_on_key(key, keys)}")
        return section


def _advice_on_key(key: str, keys: list[str]) -> str:
    if key[:1].isdigit():
        return "inside { } a comma starts a new key, so write numbers with a decimal point and no commas"
    if ":" in key:
        return "YAML needs a space after the colon"
    return values.advice(key, keys)


class Table(Section):
    shape: Annotated[str, one_of(("circle", "rectangle", "vertices"))]
    ra: Texts
    dec: Texts
    radius: Text | None = None
    weight: Text | None = None
    id: Text | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (self.radius is None) == (self.shape == "circle"):
            raise fault_at(("radius",), "a circle needs a `radius`, and other shapes take none")
        if values.is_number(self.radius):
            raise fault_at(("radius",), f"the angle `{self.radius}` has no unit; write, say, `{self.radius} arcsec`")
        count = {"circle": 1, "rectangle": 2}.get(self.shape, len(self.ra))
        if not len(self.ra) == len(self.dec) == count:
            wanted = {"circle": "one column", "rectangle": "[MIN, MAX]", "vertices": "as many columns"}[self.shape]
            raise fault_at(("ra",), f"shape `{self.shape}` takes {wanted} for each of `ra` and `dec`")
        return self

    def for_reader(self) -> dict[str, Any]:
        table = self.model_dump(exclude_none=True)
        if values.is_number(self.weight):
            table["weight"] = values.number(self.weight)
        return table | ({"ra": self.ra[0], "dec": self.dec[0]} if len(self.ra) == 1 else {})


def _condition(condition: Any) -> Any:
    if isinstance(condition, list):
        return [values.cell(value) for value in condition]
    if not isinstance(condition, dict):
        return values.cell(condition)
    for key in condition:
        if key not in ("min", "max"):
            raise fault_at((key,), f"unknown key `{key}`; {_advice_on_key(key, ['min', 'max'])}")
    return {key: values.cell(value) for key, value in condition.items() if value not in (None, "")}


def _checked_unit(unit: str) -> str:
    unit_letter(unit)
    return unit


class Layer(Section):
    name: Text
    files: Annotated[Texts, Field(min_length=1)]
    combine: Annotated[str, one_of(COMBINE_MODES)] = "override"
    weight: Number | None = None
    format: Annotated[str, one_of(tuple(FORMATS))] | None = None
    unit: Annotated[Text, AfterValidator(_checked_unit)] | None = None
    frame: Frame | None = None
    grow: Angle | None = None
    table: Table | None = None
    where: dict[str, Annotated[Any, BeforeValidator(_condition)]] | None = None

    @property
    def zeros_matter(self) -> bool:
        """Whether a map's pixels of value 0 act on the mask, rather than lie outside the layer."""
        return self.combine in ("multiply", "min") and self.weight is None


class Snap(Section):
    axis: Tolerance = 2 * _ARCSEC
    latitude: Tolerance = 2 * _ARCSEC
    edge: Tolerance = 2 * _ARCSEC
    edge_to_length: Annotated[Number, Field(ge=0)] = 0.01


class Balkanize(Section):
    coincidence: Tolerance = 1e-5 * _ARCSEC


class WeightTable(Section):
    file: Text
    layer: Text
    id: Text = "ID"
    weight: Text = "WEIGHT"
    missing: Number | None = None


class WeightMap(Section):
    shorthand = "file"
    file: Text
    column: Text | None = None
    frame: Frame | None = None
    missing: Number | None = None


class SectorWeights(Section):
    file: Text
    layer: Text
    observed: Text = "OBSERVED"
    ra: Text = "RA"
    dec: Text = "DEC"
    frame: Frame | None = None
    empty: Number = 0.0


class Weight(Section):
    shorthand = "function"
    function: Annotated[Text, AfterValidator(lambda spec: ":".join(split_function(spec)))] | None = None
    data: Texts = []
    table: WeightTable | None = None
    healpix: WeightMap | None = None
    sectors: SectorWeights | None = None
    mode: Annotated[str, one_of(("multiply", "replace"))] = "multiply"

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _WEIGHT_SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_WEIGHT_SOURCES)}")
        if self.data and not self.function:
            raise fault_at(("data",), "`data` lists the files that a `function` reads, and there is no function")
        return self

    @property
    def kind(self) -> str:
        """The key that says where the weights come from."""
        return next(kind for kind in _WEIGHT_SOURCES if getattr(self, kind) is not None)


class Shards(Section):
    max_polygons: Annotated[Integer, Field(ge=1)] = 50_000


class Harmonics(Section):
    lmax: Annotated[Integer, Field(ge=0, le=MAX_LMAX)]
    wlm: Flag = False


class Randoms(Section):
    count: Annotated[Integer, Field(ge=1)]
    seed: Annotated[Integer, Field(ge=0)] = 1


class Healpix(Section):
    nside: Annotated[Integer, Field(ge=1, le=MAX_NSIDE)]
    nest: Flag = False
    partial: Flag | None = None
    healsparse: Flag = False
    moc: Flag = False

    @field_validator("healsparse", "moc")
    @classmethod
    def _check_extra(cls, wanted: bool, key: ValidationInfo) -> bool:
        if wanted:
            from manglecore.formats.healpix.write import require_extra

            require_extra(str(key.field_name))
        return wanted

    @field_validator("nside")
    @classmethod
    def _check_nside(cls, nside: int) -> int:
        if nside & (nside - 1):
            raise ValueError(f"{nside} is not a power of 2; did you mean {2 ** round(math.log2(nside))}?")
        return nside


class Theta(Section):
    min: Angle
    max: Angle
    count: Annotated[Integer, Field(ge=1, le=10_000)]
    spacing: Annotated[str, one_of(("log", "linear"))] = "log"

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if not 0 <= self.min < self.max <= math.pi:
            raise ValueError("the angles must satisfy 0 <= min < max <= 180 deg")
        if self.min == 0 and self.spacing == "log":
            raise fault_at(("min",), "log spacing cannot start at 0; raise `min`, or set `spacing: linear`")
        return self


class DataCatalogue(Section):
    shorthand = "file"
    file: Text
    ra: Text = "RA"
    dec: Text = "DEC"
    weight: Text | None = None
    frame: Frame | None = None


class Correlation(Section):
    theta: Theta
    rtol: Annotated[Number, Field(ge=1e-10, le=0.1)] = 1e-6
    data: DataCatalogue | None = None


class Survey(Section):
    """All that a config says."""

    name: Text
    frame: Frame = "icrs"
    layers: Annotated[list[Layer], Field(min_length=1)]
    snap: Snap | None = Field(default_factory=Snap)
    balkanize: Balkanize = Field(default_factory=Balkanize)
    weight: Weight | None = None
    unify: Flag = True
    verify: Flag = True
    shards: Shards = Field(default_factory=Shards)
    pixelization: Text | None = None
    harmonics: Harmonics | None = None
    randoms: Randoms | None = None
    healpix: Healpix | None = None
    correlation: Correlation | None = None

    @field_validator("snap", "weight", "pixelization", "harmonics", "randoms", "healpix", "correlation", mode="before")
    @classmethod
    def _switch(cls, section: Any) -> Any:
        """`false` turns a section off, and `true` stands for its defaults."""
        switch = values.truth(section)
        return section if switch is None else {} if switch else None

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if name.startswith(".") or re.search(r"[/\\{}\x00-\x1f]", name):
            raise ValueError(f"`{name}` names a folder, so it cannot start with a dot or hold slashes or braces")
        return name

    @field_validator("pixelization")
    @classmethod
    def _check_pixelization(cls, word: str | None) -> str | None:
        if word is None:
            return None
        from manglecore.formats.mangle.pixel_schemes import MAX_RESOLUTION

        if not re.fullmatch(r"\d\d?[sd]", word.lower()):
            raise ValueError(f"`{word}` is not a resolution and a scheme, such as 6s or 4d")
        if int(word[:-1]) > (limit := MAX_RESOLUTION[word[-1].lower()]):
            raise ValueError(f"`{word}` is too fine; the limit is {limit}{word[-1]}")
        return word.lower()

    @field_validator("layers", mode="before")
    @classmethod
    def _name_layers(cls, layers: Any) -> Any:
        if not isinstance(layers, list):
            raise ValueError("expected a list of layers, each starting with `- `")
        layers = [{"files": layer} if isinstance(layer, str) else layer for layer in layers]
        return [
            {"name": f"layer{k}"} | layer if isinstance(layer, dict) else layer for k, layer in enumerate(layers, 1)
        ]

    @model_validator(mode="after")
    def _check_layer_names(self) -> Self:
        names = [layer.name for layer in self.layers]
        for index, name in enumerate(names):
            if names.index(name) != index:
                raise fault_at(("layers", index, "name"), f"two layers are named `{name}`")
        source = self.weight and (self.weight.table or self.weight.sectors)
        if self.weight and source and source.layer not in names:
            cause = f"there is no layer `{source.layer}`; {values.advice(source.layer, names)}"
            raise fault_at(("weight", self.weight.kind, "layer"), cause)
        return self

    @model_validator(mode="after")
    def _check_moc(self) -> Self:
        if self.healpix and self.healpix.moc and self.frame != "icrs":
            raise fault_at(("healpix", "moc"), f"a MOC is always in icrs, and this mask's frame is {self.frame}")
        return self

    @property
    def plan_options(self) -> dict[str, Any]:
        """How the sky is divided. The points at which a weight is taken must not depend on the size of shards."""
        return {"max_polygons": self.shards.max_polygons, "whole_leaves": self.weight is not None}

    @property
    def balkanize_options(self) -> dict[str, Any]:
        """How shards are cut: a weight stage must see every overlap, and one that replaces weights, the holes too."""
        return {
            "every_overlap": self.weight is not None,
            "keep_zero": self.weight is not None and self.weight.mode == "replace",
            "coincidence": self.balkanize.coincidence,
        }
