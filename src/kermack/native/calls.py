"""Calling a program's functions from a kernel. The address is plain data, so one cached kernel serves every model."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _call(typing_context: Any, address: Any, *arrays: Any) -> Any:
    """``call(address, array, ...)``: run the function at ``address`` on the data of some contiguous arrays."""
    packed = types.StarArgTuple.from_types(arrays)
    if not all(isinstance(array, types.Array) and array.layout == "C" for array in packed):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        data = [context.make_array(kind)(context, builder, v).data for kind, v in zip(packed, values, strict=True)]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), data)
        return context.get_dummy_value()

    return types.void(types.int64, packed), generate


call: Any = intrinsic(_call)
