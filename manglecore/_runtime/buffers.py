"""Run a kernel whose output has no bound known in advance.

Memory that is allocated but never written costs nothing, so the first guess can be generous and retries are rare.
"""

from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


class BufferFull(Exception):
    """Raised by a kernel that has filled one of its arrays."""


def retry_with_larger_buffers(attempt: Callable[[int], Result]) -> Result:
    """Call `attempt(factor)`, which multiplies the sizes of its arrays by `factor`, until they suffice."""
    factor = 1
    while True:
        try:
            return attempt(factor)
        except BufferFull:
            factor *= 4
