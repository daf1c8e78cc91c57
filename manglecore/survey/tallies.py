"""Numbers that each shard gathers for the warnings. They add up over shards, and can be kept as JSON."""

import math
from collections import defaultdict
from collections.abc import Iterable

Tally = dict[str, float]  # a missing key counts as 0


def summed(tallies: Iterable[Tally]) -> Tally:
    """Add tallies up, key by key.

    >>> summed([{"area": 1.0}, {"area": 0.5, "pieces": 2}])
    {'area': 1.5, 'pieces': 2.0}
    """
    terms = defaultdict(list)
    for tally in tallies:
        for key, value in tally.items():
            terms[key].append(value)
    return {key: math.fsum(values) for key, values in sorted(terms.items())}
