"""A few numbers of scratch space for a kernel that cannot allocate."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def stack_space(item: Any, count: int) -> Any:
    """Make a function that gives a kernel a pointer to `count` items of a numba type, valid until it returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(item), size=count)

    return intrinsic(lambda typing_context: (types.CPointer(item)(), generate))
