"""Make a config that is in memory, from Python or from Snakemake, look like one that was read from a file."""

import os
import re
from collections.abc import Mapping
from typing import Any

from manglecore.config.yaml_reader import Quoted

# A YAML parser would have made these a number or a truth value, so as text they were in quotes.
_WAS_QUOTED = re.compile(r"[+-]?\d+(\.\d*)?|true|false", re.IGNORECASE)


def plain_config(content: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a config of dicts, lists and single values, and the masks and tables that stood in it for files.

    Each of those is replaced by a name such as `<Mask 1>`, under which the second dict holds it.
    """
    in_memory: dict[str, Any] = {}

    def file(entry: Any, has_table: bool) -> Any:
        is_wrong_type = isinstance(entry, int | float | None) or (isinstance(entry, Mapping) and not has_table)
        if is_wrong_type or isinstance(entry, str | os.PathLike):
            return entry
        name = f"<{'Mask' if type(entry).__name__ == 'Mask' else 'table'} {len(in_memory) + 1}>"
        in_memory[name] = entry
        return name

    def layer(item: Any) -> Any:
        if not isinstance(item, Mapping):
            return file(item, has_table=False)
        item = dict(item)
        if "files" in item:
            item["files"] = [file(entry, bool(item.get("table"))) for entry in _as_list(item["files"])]
        if item.get("minus") is not None:
            item["minus"] = [layer(holes) for holes in _as_list(item["minus"])]
        return item

    content = dict(content)
    if isinstance(content.get("layers"), list | tuple):
        content["layers"] = [layer(item) for item in content["layers"]]
    return _plain(content), in_memory


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _plain(value: Any, in_where: bool = False) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item, in_where or key == "where") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, in_where) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__ == "numpy":
        return _plain(value.tolist(), in_where)
    return Quoted(value) if in_where and isinstance(value, str) and _WAS_QUOTED.fullmatch(value) else value
