"""The summary.json that a build leaves beside its mask."""

import json
from pathlib import Path
from typing import Any

from manglecore._runtime.files import PathLike

_KEYS = {"frame": str, "area_sr": int | float, "weighted_area_sr": int | float}


def summary_beside(mask: PathLike) -> dict[str, Any]:
    """Return the summary of the build that wrote a mask, or nothing if the file is not a build's product."""
    path = Path(mask)
    if path.name not in ("mask.ply", "mask.fits", "mask.parquet"):
        return {}
    try:
        summary = json.loads(path.with_name("summary.json").read_bytes())
    except (OSError, ValueError):
        return {}
    ours = isinstance(summary, dict) and all(isinstance(summary.get(key), kind) for key, kind in _KEYS.items())
    return summary if ours else {}
