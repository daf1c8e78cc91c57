"""`plan.json`, the list of shards, as the rules read it. Nothing here is slow to import."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from manglecore._runtime.files import PathLike
from manglecore._runtime.hashes import key_of
from manglecore.pipeline.files.digests import stamp
from manglecore.pipeline.files.records import parse_record, read_record

# Harmonics of more shards than this are shared among jobs, with about this many shards to each.
_SHARDS_PER_GROUP = 8


class PlannedShard(NamedTuple):
    name: str  # `{cell}-{key}`, where the key hashes the shard's polygons, the settings and the code
    variant: str  # hashes what is done after the cutting: the shard's part of the weights, and whether to unify
    polygons: int
    work: int  # see `resolve.buckets.work_of`
    values: str  # hashes the values that the maps sum

    @property
    def stem(self) -> str:
        """The name of its files after `balkanize`."""
        return f"{self.name}.{self.variant}"


def cell_of(shard: str) -> int:
    return int(shard.partition("-")[0])


class Plan:
    """The shards, in the order of their cells."""

    def __init__(self, shards: Sequence[PlannedShard], work_folder: Path) -> None:
        self.shards = {shard.name: shard for shard in shards}
        self.work = sum(shard.work for shard in shards)
        self._work_folder = work_folder

    @staticmethod
    def read(path: PathLike) -> "Plan":
        return _read(Path(path), tuple(stamp(Path(path))))

    @staticmethod
    def is_readable(path: PathLike) -> bool:
        try:
            parse_record(path)
        except (OSError, ValueError):
            return False
        return True

    def missing(self, rule: str) -> int:
        """Count the shards that one of their rules has not yet done."""
        stems = [shard.name if rule == "balkanize" else shard.stem for shard in self.shards.values()]
        return sum(not (self._work_folder / rule / f"{stem}.json").exists() for stem in stems)

    @functools.cached_property
    def pending(self) -> int:
        """How many shards were not yet finished when this was first asked."""
        return self.missing("unify")

    @functools.cached_property
    def groups(self) -> dict[str, list[PlannedShard]]:
        """Runs of shards, by a hash of their names. Cells alone say where one starts, so updates disturb no others."""
        if len(self.shards) <= _SHARDS_PER_GROUP:
            return {}
        groups: list[list[PlannedShard]] = []
        for shard in self.shards.values():
            if not groups or int(key_of(cell_of(shard.name)), 16) % _SHARDS_PER_GROUP == 0:
                groups.append([])
            groups[-1].append(shard)
        return {key_of([shard.stem for shard in group]): group for group in groups}


@functools.lru_cache(4)
def _read(path: Path, _: tuple[int, ...]) -> Plan:
    return Plan([PlannedShard(**shard) for shard in read_record(path)["shards"]], path.parent)
