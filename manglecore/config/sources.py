"""The sources of a survey's shapes, each of which can be read by itself. Nothing here is slow to import."""

from pathlib import Path
from typing import NamedTuple

from manglecore.config.load import Config
from manglecore.formats.options import companions


class Source(NamedTuple):
    """One file of a layer."""

    layer: int  # its place in `layers`
    name: str  # as the config spells it, and as messages give it
    paths: tuple[Path, ...]  # every file that reading it opens


def sources_of(config: Config) -> list[Source]:
    """List a survey's sources in the order of the rule."""
    return [
        Source(index, file, (config.locate(file), *companions(config.locate(file))))
        for index, layer in enumerate(config.layers)
        for file in config.matching(layer.files)
    ]
