"""Ask for memory before it is needed. A look-up reads caps in no order, so it mostly waits for memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

AHEAD = 16  # steps of a loop: enough to cover the time that main memory takes


def _prefetch(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        address = cgutils.pointer_add(builder, view.data, offset, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        to_read, into_every_cache, as_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, to_read, into_every_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


# In a kernel, `prefetch(array, row)` starts loading that row. It has no other effect, even if there is no such row.
prefetch: Any = intrinsic(_prefetch)
