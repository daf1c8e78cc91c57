"""The stage `unify`: finish one shard's pieces."""

from manglecore.geometry.polygons import Polygons
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.unify import Pieces, unify


def unify_shard(pieces: Polygons, options: ResolveOptions) -> Pieces:
    """Drop the pieces of weight 0 and, unless the config says `unify: false`, join neighbours of equal weight."""
    return unify(pieces, join=options.unify)
