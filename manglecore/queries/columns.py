"""`Columns`: a config's columns at any positions."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore._runtime.progress import tracked
from manglecore._runtime.threads import chunks
from manglecore.config.load import Config, from_mapping, load
from manglecore.config.sources import sources_of
from manglecore.coordinates.arguments import check_result_fits, sky_positions, whole_number
from manglecore.errors import MangleWarning
from manglecore.geometry.vectors import unit_vectors
from manglecore.queries.column_values import ColumnEvaluator, read_maps
from manglecore.queries.nearby import Vicinity, read_layers_near
from manglecore.stages.held_layers import read_layers
from manglecore.stages.ingest import read_uncut
from manglecore.stages.shape_values import ShapeValues

if TYPE_CHECKING:
    from astropy.table import Table

_POINTS_AT_ONCE = 1 << 19


class Columns:
    """The `columns` of a survey's config, which is a file or a dict as for `build`. No mask is built.

    The layers are read at the first question, and kept. Of a large survey, only the shapes near that question are; a
    later one elsewhere reads them all. A `Columns` can be pickled.

    >>> tiles = {"name": "tiles", "files": mc.circles([10, 11], [0, 0], 1), "combine": "add"}
    >>> columns = mc.Columns({"name": "field", "layers": [tiles], "columns": {"NTILE": {"layer": "tiles", "sum": 1}}})
    >>> columns.at([9.5, 10.5, 20], 0)["NTILE"].tolist()
    [1, 2, 0]
    """

    def __init__(self, config_path: PathLike | Mapping[str, Any]) -> None:
        self._config = from_mapping(config_path) if isinstance(config_path, Mapping) else load(config_path)
        if not self._config.columns:
            raise self._config.error((), "this config has no section `columns`")
        check_layer_columns(self._config)
        self._maps = read_maps(self._config)
        self._held: tuple[ColumnEvaluator, Vicinity | None] | None = None

    def __repr__(self) -> str:
        return f"<Columns of {self._config.name}: {', '.join(self._config.columns)}>"

    def at(self, ra: Any, dec: Any = None, *, threads: int = 1) -> "Table":
        """Return a table with a row for each position: `ra, dec` in the config's frame, or one `SkyCoord`."""
        from astropy.table import Table

        threads = whole_number(threads, "threads", 1, 1 << 16)
        try:
            shape = np.broadcast_shapes(np.shape(ra), np.shape(dec))
        except ValueError:
            shape = ()  # `sky_positions` says what is wrong with them
        check_result_fits((*shape, len(self._config.columns)), positions=0)
        ra, dec = sky_positions(ra, dec, self._config.frame)
        shape, ra, dec = ra.shape or (1,), ra.ravel(), dec.ravel()
        parts = chunks(len(ra), _POINTS_AT_ONCE) or [slice(0)]

        def points_of(part: slice) -> Floats:
            return unit_vectors(np.radians(ra[part]), np.radians(dec[part]))

        config, wanted = self._config, self._config.column_layers
        if self._held is None:
            layers, vicinity = read_layers_near(config, wanted, lambda: map(points_of, parts))
            self._held = ColumnEvaluator(config, layers, self._maps), vicinity
        evaluator, vicinity = self._held
        if vicinity and not all(vicinity.holds(points_of(part)).all() for part in parts):
            evaluator = ColumnEvaluator(config, read_layers(config, wanted), self._maps)
            self._held = evaluator, None
        found: dict[str, Any] = {name: np.empty(len(ra), kind) for name, kind in evaluator.types.items()}
        for part in tracked(parts, "Finding columns", len(parts)):
            for name, values in evaluator.at(points_of(part), threads=threads).columns.items():
                found[name][part] = values
        return Table({name: values.reshape(shape) for name, values in found.items()}, copy=False)


def check_layer_columns(config: Config) -> None:
    """Raise the error of a formula in `columns` that does not suit the start of its layer's first file.

    A file that does not exist yet, since a rule of the user's will make it, is passed over.
    """
    unchecked = {number for number, layer in enumerate(config.layers) if config.column_terms(layer.name)}
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # they are given when it is read
        for source in sources_of(config):
            if source.layer in unchecked and all(path.exists() for path in source.paths):
                unchecked.remove(source.layer)
                ShapeValues(config, source.layer).checked(next(read_uncut(config, source)).columns, source.name)
