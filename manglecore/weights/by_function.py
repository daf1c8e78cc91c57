"""Weights from the user's own function."""

import functools
from dataclasses import dataclass
from pathlib import Path

from manglecore.resolve.weigh import WeightFunction
from manglecore.weights.user_function import load_function


@dataclass(frozen=True)
class WeightsByFunction:
    spec: str  # file.py:name
    folder: str  # the config's
    code_key: str  # of the function, its modules and its data; empty if changes are not tracked
    tracked_files: list[str]  # those behind the key

    def within(self, cell: int) -> "WeightsByFunction":
        return self

    def function(self) -> WeightFunction:
        return self._loaded

    @functools.cached_property
    def _loaded(self) -> WeightFunction:
        return load_function(self.spec, Path(self.folder))
