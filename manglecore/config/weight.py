"""The section `weight`, and the checks of a weight function's name and file that run none of it."""

import ast
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from manglecore.config.section import Frame, Section, error_at
from manglecore.config.values import Number, Text, Texts, one_of
from manglecore.errors import InputError, MangleError
from manglecore.spelling import nearest

_WEIGHT_SOURCES = ("function", "table", "healpix", "sectors")


def split_function(spec: str) -> tuple[str, str]:
    """Split the value of `weight.function` into the file and the function's name.

    >>> split_function("weights.py:completeness")
    ('weights.py', 'completeness')
    """
    file, _, name = spec.rpartition(":")
    if not file.strip() or not name.strip().isidentifier():
        raise MangleError(f"`{spec}` does not name a function; write it as file.py:function")
    return file.strip(), name.strip()


def check_function(path: Path, name: str) -> None:
    """Check that a file is valid Python and may define `name`."""
    nodes = list(ast.walk(parsed_source(path)))
    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    imported = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    variables = [node.id for node in nodes if isinstance(node, ast.Name)]
    if name not in functions + imported + variables and "*" not in imported:
        raise no_such_function(path, name, functions)


def parsed_source(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        cause = f"this is not valid Python: {getattr(error, 'msg', error)}"
        raise InputError(path, getattr(error, "lineno", None), cause) from None


def no_such_function(path: Path, name: str, functions: list[str]) -> InputError:
    advice = f"; did you mean `{nearest(name, functions, 0)}`?" if functions else ""
    return InputError(path, None, f"there is no function `{name}`{advice}")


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
    empty: Number | None = None  # if it is left out, it is 0, and the sky that this removes draws a warning


class Weight(Section):
    shorthand = "function"
    function: Annotated[Text, AfterValidator(lambda spec: ":".join(split_function(spec)))] | None = None
    data: Texts = Field(default_factory=list)
    table: WeightTable | None = None
    healpix: WeightMap | None = None
    sectors: SectorWeights | None = None
    mode: Annotated[str, one_of(("multiply", "replace"))] = "multiply"

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _WEIGHT_SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_WEIGHT_SOURCES)}")
        if self.data and not self.function:
            raise error_at(("data",), "`data` lists the files that a `function` reads, and there is no function")
        return self

    @property
    def kind(self) -> str:
        """The key that says where the weights come from."""
        return next(kind for kind in _WEIGHT_SOURCES if getattr(self, kind) is not None)

    @property
    def file(self) -> str:
        """The file that holds the function, the table, the map or the catalogue."""
        section = self.table or self.healpix or self.sectors
        return section.file if section else split_function(str(self.function))[0]
