"""Raw pointers for inner loops. Unlike slices they carry no reference count or negative-index test."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _offset(typing_context: Any, source: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_array = isinstance(source, types.Array)
        base = context.make_array(source)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(base, [arguments[1]])

    return types.CPointer(source.dtype)(source, types.intp), generate


at: Any = intrinsic(_offset)
"""`at(source, offset)` points `offset` elements into a contiguous array, or past another pointer."""

Pointer = Any
