"""The keys at the top of a config, and the sections `snap`, `balkanize` and `shards`. docs/config.md explains each."""

import re
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from manglecore.config import values
from manglecore.config.columns import RESERVED_COLUMNS, Column, ShapeTerm, check_value_names
from manglecore.config.layer import Layer
from manglecore.config.maps import Maps
from manglecore.config.products import Correlation, Harmonics, Healpix, Randoms
from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Angle, Flag, Integer, Number, Text
from manglecore.config.weight import Weight
from manglecore.config.yaml_reader import Place
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.resolve.options import ResolveOptions, Tolerances

_LONGEST_NAME = 255  # bytes, on the usual file systems
_EXPORTS = ("ply", "fits")


Tolerance = Annotated[Angle, Field(ge=0)]
_USUAL = Tolerances()


class Snap(Section):
    axis: Tolerance = _USUAL.axis
    latitude: Tolerance = _USUAL.latitude
    edge: Tolerance = _USUAL.edge
    edge_to_length: Annotated[Number, Field(ge=0)] = _USUAL.edge_to_length


class Balkanize(Section):
    coincidence: Tolerance = DEFAULT_COINCIDENCE


class Shards(Section):
    max_polygons: Annotated[Integer, Field(ge=1)] | None = None  # by default, `resolve.plan` judges by the work


class Survey(Section):
    """All that a config says."""

    name: Text
    root: Text = "."
    frame: Frame = "icrs"
    layers: Annotated[list[Layer], Field(min_length=1)]
    snap: Snap | None = None
    balkanize: Balkanize = Field(default_factory=Balkanize)
    weight: Weight | None = None
    unify: Flag = True
    verify: Flag = True
    shards: Shards = Field(default_factory=Shards)
    export: list[Annotated[str, values.one_of(_EXPORTS)]] = Field(default_factory=lambda: list(_EXPORTS))
    pixelization: Text | None = None
    harmonics: Harmonics | None = None
    randoms: Randoms | None = None
    healpix: Healpix | None = None
    maps: Maps | None = None
    correlation: Correlation | None = None
    columns: dict[str, Column] = Field(default_factory=dict)

    def layer_number(self, name: str) -> int:
        return [layer.name for layer in self.layers].index(name)

    @property
    def column_layers(self) -> list[int]:
        """The places of the layers that `columns` read."""
        return sorted({self.layer_number(name) for column in self.columns.values() for name in column.layers})

    def column_terms(self, layer: str) -> dict[ShapeTerm, Place]:
        """Return what `columns` needs of each shape of a layer, each once, with a place in the config that asks."""
        return {
            term: ("columns", name, key)
            for name, column in self.columns.items()
            if column.layer == layer
            for key, term in column.terms.items()
        }

    @field_validator(
        "snap", "weight", "pixelization", "harmonics", "randoms", "healpix", "maps", "correlation", mode="before"
    )
    @classmethod
    def _switch(cls, section: Any) -> Any:
        """`false` turns a section off, and `true` stands for its defaults."""
        switch = values.truth(section)
        return section if switch is None else {} if switch else None

    @field_validator("columns", mode="before")
    @classmethod
    def _switch_columns(cls, columns: Any) -> Any:
        return {} if columns in (None, "") or values.truth(columns) is False else columns

    @field_validator("columns")
    @classmethod
    def _check_column_names(cls, columns: dict[str, Column]) -> dict[str, Column]:
        check_value_names(columns, RESERVED_COLUMNS)
        return columns

    @field_validator("export", mode="before")
    @classmethod
    def _list_exports(cls, kinds: Any) -> Any:
        """`true` stands for both files, and `false` for neither."""
        switch = values.truth(kinds)
        if switch is not None:
            return list(_EXPORTS) if switch else []
        return kinds if isinstance(kinds, list) else [kinds]

    @field_validator("export")
    @classmethod
    def _order_exports(cls, kinds: list[str]) -> list[str]:
        return [kind for kind in _EXPORTS if kind in kinds]

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if name.startswith(".") or re.search(r"[/\\{}\x00-\x1f]", name):
            raise ValueError(f"`{name}` names a folder, so it cannot start with a dot or hold slashes or braces")
        if variable := re.search(r"<[a-z][a-z0-9_]*>", name):
            raise ValueError(
                f"`{name}` names a folder, and Snakemake would read {variable[0]} in its path as a variable"
            )
        if len(name.encode(errors="replace")) > _LONGEST_NAME:
            raise ValueError(f"this names a folder, so it cannot be longer than {_LONGEST_NAME} bytes")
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
                raise error_at(("layers", index, "name"), f"two layers are named `{name}`")
        named: dict[Place, str] = {("maps", "layer"): self.maps.layer} if self.maps else {}
        if self.weight and (source := self.weight.table or self.weight.sectors):
            named["weight", self.weight.kind, "layer"] = source.layer
        for title, column in self.columns.items():
            for k, name in enumerate(column.layers):
                named[("columns", title, "bits", k) if column.bits else ("columns", title, "layer")] = name
        for place, name in named.items():
            if name not in names:
                raise error_at(place, f"there is no layer `{name}`; {values.advice(name, names)}")
        return self

    @model_validator(mode="after")
    def _check_pixelized_file(self) -> Self:
        if self.pixelization and "ply" not in self.export:
            raise error_at(("pixelization",), "this cuts mask.ply, which `export` leaves out")
        return self

    @model_validator(mode="after")
    def _check_drawn_names(self) -> Self:
        taken = [*RESERVED_COLUMNS, *map(str.upper, self.columns)]
        for k, name in enumerate(self.randoms.draw.columns if self.randoms and self.randoms.draw else ()):
            if name.upper() in taken:
                raise error_at(("randoms", "draw", "columns", k), f"randoms.fits has a column `{name}` already")
            if not re.fullmatch(r"[ -&(-~]{1,68}", name):
                cause = f"FITS cannot name a column `{name}`: use up to 68 characters of ASCII, without quotes"
                raise error_at(("randoms", "draw", "columns", k), cause)
            taken.append(name.upper())
        return self

    @model_validator(mode="after")
    def _check_moc(self) -> Self:
        if self.healpix and self.healpix.moc and self.frame != "icrs":
            raise error_at(("healpix", "moc"), f"a MOC is always in icrs, and this mask's frame is {self.frame}")
        return self


def tolerances_of(survey: Survey) -> Tolerances | None:
    return Tolerances(**survey.snap.model_dump()) if survey.snap else None


def resolve_options(survey: Survey) -> ResolveOptions:
    """Return how a survey's shards are resolved."""
    return ResolveOptions(
        # The order of cuts follows the last bits of the circles, and with it the points at which weights are taken.
        # So before a weight stage, welding is done for all shards at once, and does not depend on their size.
        weld=survey.snap is None and survey.weight is None,
        every_overlap=survey.weight is not None,
        keep_zero=survey.weight is not None and survey.weight.mode == "replace",
        coincidence=survey.balkanize.coincidence,
        unify=survey.unify,
    )
