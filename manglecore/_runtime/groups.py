"""Disjoint sets (union-find): `links[i]` is another member of the set of i, and the set's leader links to itself."""

from manglecore._runtime.arrays import Ints
from manglecore._runtime.jit import inner


@inner
def leader(links: Ints, member: int) -> int:
    """Follow the links to a member's leader, and shorten the way for next time."""
    while links[member] != member:
        links[member] = links[links[member]]
        member = links[member]
    return member
