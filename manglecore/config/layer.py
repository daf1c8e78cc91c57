"""One item of `layers`, with its `table`, its `where` and the items of its `minus`."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from manglecore.config import values
from manglecore.config.section import Frame, Section, advice_on_key, error_at
from manglecore.config.values import Angle, Number, Text, Texts, one_of
from manglecore.coordinates.units import unit_letter
from manglecore.formats.options import EDGE_KINDS, FORMATS, Hdu
from manglecore.formats.shapes.keys import KEYS, TableKeyError, checked_table
from manglecore.formulas.syntax import checked
from manglecore.resolve.modes import COMBINE_MODES

_ORIGINS = ("files", "rectangle", "circle")
_FILE_KEYS = ("format", "unit", "table", "where", "column", "hdu", "wcs", "inside", "edges")


def _checked_unit(unit: str) -> str:
    unit_letter(unit)
    return unit


def _degrees(*names: str) -> BeforeValidator:
    """Accept a list of angles, in degrees unless they have a unit. Those whose name starts with DEC are latitudes."""

    def read(items: Any) -> list[float]:
        if not isinstance(items, list) or len(items) != len(names):
            raise ValueError(f"expected {len(names)} numbers in degrees, as in [{', '.join(names)}]")
        angles = dict(zip(names, map(values.degrees, items), strict=True))
        for name, angle in angles.items():
            if name.startswith("DEC") and abs(angle) > 90:
                raise ValueError(f"{name} is {angle:g}, beyond the pole; the order is [{', '.join(names)}]")
        return list(angles.values())

    return BeforeValidator(read)


def _table(section: Any) -> dict[str, Any]:
    """Read the values of `table` as they are typed. Its keys, and what they allow, are those of `checked_table`."""
    if not isinstance(section, dict):
        raise ValueError(f"expected a section with keys such as `shape:`, not `{section}`")
    table = {}
    for key, value in section.items():
        if not key.isidentifier():
            raise error_at((key,), f"unknown key `{key}`; {advice_on_key(key, list(KEYS))}")
        try:
            table[key] = _table_value(key, value)
        except ValueError as error:
            raise error_at((key,), str(error)) from None
    try:
        return checked_table(table)
    except TableKeyError as error:
        raise error_at((error.key,), error.cause) from None


def _table_value(key: str, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, list):
        return list(map(values.text, value))
    if key == "nside" and values.is_number(value):
        return values.integer(value)
    return values.cell(str(value)) if key == "weight" and values.is_number(value) else values.text(value)


def _hdu(value: Any) -> Hdu:
    if not values.is_number(values.text(value)):
        return values.text(value)
    if values.integer(value) < 0:
        raise ValueError("extensions are numbered from 0")
    return values.integer(value)


def _where(where: Any) -> Any:
    if isinstance(where, str):
        return checked(values.text(where))
    if not isinstance(where, dict):
        raise ValueError('expected a formula, such as "G < 16", or a section, such as {G: {max: 16}}')
    conditions = {}
    for name, condition in where.items():
        for key in condition if isinstance(condition, dict) else ():
            if key not in ("min", "max"):
                raise error_at((name, key), f"unknown key `{key}`; {advice_on_key(key, ['min', 'max'])}")
        try:
            conditions[str(name)] = _condition(condition)
        except ValueError as error:
            raise error_at((name,), str(error)) from None
    return conditions


def _condition(condition: Any) -> Any:
    if isinstance(condition, list):
        return [values.cell(value) for value in condition]
    if isinstance(condition, dict):
        return {key: values.cell(value) for key, value in condition.items() if value not in (None, "")}
    return values.cell(condition)


CheckedWhere = Annotated[str | dict[str, Any], BeforeValidator(_where)]


class Shapes(Section):
    """The keys that say where shapes come from, and how they are read."""

    shorthand = "files"
    files: Texts = Field(default_factory=list)
    rectangle: Annotated[list[float], _degrees("RA_MIN", "RA_MAX", "DEC_MIN", "DEC_MAX")] | None = None
    circle: Annotated[list[float], _degrees("RA", "DEC", "RADIUS")] | None = None
    format: Annotated[str, one_of(tuple(FORMATS))] | None = None
    unit: Annotated[Text, AfterValidator(_checked_unit)] | None = None
    frame: Frame | None = None
    grow: Angle | None = None
    table: Annotated[dict[str, Any], BeforeValidator(_table)] | None = None
    where: CheckedWhere | None = None
    column: Text | None = None
    hdu: Annotated[Hdu, BeforeValidator(_hdu)] | None = None
    wcs: Text | None = None
    inside: Annotated[list[float], _degrees("RA", "DEC")] | None = None
    edges: Annotated[str, one_of(EDGE_KINDS)] | None = None

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        given = [key for key in _ORIGINS if getattr(self, key)]
        if not given:
            raise error_at(("files",), "at least one is needed, or else a `rectangle` or a `circle`")
        if len(given) > 1:
            raise error_at((given[1],), f"`{given[1]}` stands in place of `{given[0]}`; make them two layers")
        for key in _FILE_KEYS:
            if not self.files and getattr(self, key) is not None:
                raise error_at((key,), f"`{key}` says how to read `files`, and a `{given[0]}` has none")
        if self.wcs and self.table:
            raise error_at(("wcs",), "`wcs` names the image on which DS9's regions were drawn, and takes no `table`")
        if self.column and self.table:
            raise error_at(("column",), "`column` is for maps; a table's weights are its `table: {weight: ...}`")
        return self

    @model_validator(mode="after")
    def _check_extent(self) -> Self:
        if self.circle and not 0 < self.circle[2] <= 180:
            raise error_at(("circle",), f"the radius is {self.circle[2]:g} deg, but must be above 0 and at most 180")
        if self.rectangle:
            ra_min, ra_max, dec_min, dec_max = self.rectangle
            if dec_min >= dec_max or ra_min == ra_max:
                raise error_at(("rectangle",), "this is empty; the order is [RA_MIN, RA_MAX, DEC_MIN, DEC_MAX]")
            if abs(ra_max - ra_min) > 360:
                raise error_at(("rectangle",), "RA_MIN and RA_MAX are more than 360 deg apart")
        return self

    @property
    def further_files(self) -> dict[tuple[str, ...], str]:
        """The files that are needed to read `files`, by the keys that name them."""
        named = {("wcs",): self.wcs, ("table", "template"): (self.table or {}).get("template")}
        return {keys: file for keys, file in named.items() if file is not None}

    @property
    def inline_name(self) -> str:
        """What stands for the name of a file, if there is none."""
        return "rectangle" if self.rectangle else "circle"


class Holes(Shapes):
    """One item of a layer's `minus`."""

    name: Text | None = None
    match: Texts = Field(default_factory=list)


class Layer(Shapes):
    name: Text
    combine: Annotated[str, one_of(COMBINE_MODES)] = "override"
    weight: Number | None = None
    minus: Annotated[list[Holes], values.listed(lambda item: item)] = Field(default_factory=list)
    at_least: Number | None = None

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.column and self.weight is not None:
            raise error_at(("column",), "`column` and `weight` both give the layer's weights; keep one")
        for index, holes in enumerate(self.minus):
            if holes.match and not (self.files and holes.files):
                cause = "`match` compares columns, and a `rectangle` or a `circle` has none"
                raise error_at(("minus", index, "match"), cause)
        return self

    @property
    def zeros_matter(self) -> bool:
        """Whether a map's pixels of value 0 act on the mask, rather than lie outside the layer."""
        return self.combine in ("multiply", "min") and self.weight is None

    @property
    def weights_matter(self) -> bool:
        """Whether the rule looks at the weights of the layer's shapes, and not only at where they are."""
        return self.combine not in ("veto", "intersect") or self.at_least is not None

    @property
    def adds_sky(self) -> bool:
        """Whether the layer can extend the mask."""
        return self.combine not in ("multiply", "veto", "intersect")

    @property
    def is_bare_table(self) -> bool:
        """Whether the layer is a table with neither `combine` nor weights, as stars are when `veto` is forgotten."""
        has_weights = self.weight is not None or (self.table is not None and "weight" in self.table)
        return self.table is not None and not has_weights and "combine" not in self.model_fields_set
