"""Find a wrong name in `columns` or `randoms.draw` before any work starts. The readers are imported only if needed."""

import warnings

from manglecore.config.load import Config
from manglecore.config.sources import column_paths
from manglecore.errors import MangleWarning


def check_columns(config: Config) -> None:
    """Raise the error that a job would. Files that a rule of the user's is yet to make are left for their jobs."""
    with warnings.catch_warnings(action="ignore", category=MangleWarning):  # the jobs give them
        if config.columns:
            from manglecore.queries.columns import check_layer_columns

            check_layer_columns(config)
        if not all(path.exists() for path in column_paths(config)):
            return
        if config.columns:
            from manglecore.queries.column_values import read_maps

            read_maps(config)
        if config.randoms and config.randoms.draw:
            from manglecore.products.drawn_columns import open_drawn

            open_drawn(config)
