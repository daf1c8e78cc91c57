"""Compile the kernels of a build ahead of it."""

import tempfile
import warnings
from pathlib import Path

from manglecore._runtime.kernel_cache import cache_root
from manglecore.errors import MangleWarning
from manglecore.pipeline.files.digests import code_key


def warm_marker() -> Path:
    """Return a file that exists once this code has made a build with the present cache of kernels."""
    return cache_root() / f"built-{code_key()}"


def compile_kernels() -> None:
    """Take the demo, in several shards, through the stages that have many jobs."""
    import yaml

    from manglecore.config.load import from_mapping
    from manglecore.pipeline.packaged import WORKFLOW
    from manglecore.products.exports import write_mask_ply
    from manglecore.resolve.cutting.descent import Shard
    from manglecore.resolve.cutting.effects import layer_areas
    from manglecore.stages.in_memory import build, snapped_layers

    demo = yaml.safe_load((WORKFLOW / "config" / "config.yaml").read_text("utf-8"))
    demo |= {"root": str(WORKFLOW / "config"), "shards": {"max_polygons": 50}}
    with warnings.catch_warnings(action="ignore", category=MangleWarning), tempfile.TemporaryDirectory() as scratch:
        build(demo | {"weight": False, "snap": False})
        layer_areas(Shard(1, snapped_layers(from_mapping(demo))[0]))
        mask = build(demo)
        mask.harmonics(2)
        mask.randoms(1, seed=1)
        write_mask_ply(Path(scratch, "mask.ply"), [(mask._polygons, mask._areas)], len(mask), "icrs")
    warm_marker().touch()
