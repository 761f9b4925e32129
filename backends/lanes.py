"""Four floats at a time, for kernels whose loops are too short for the compiler to vectorise well.

`load` gives four neighbouring entries of a contiguous array. Such values add, subtract and multiply.
In Python they are NumPy arrays, and when compiled they are vector registers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

import numpy as np

from posdsl.compiler.forms.packing import Array

WIDTH = 4


@cache
def _intrinsics() -> dict[str, Any]:
    """Teach numba the type, its operators, and the compiled forms of the functions below."""
    from llvmlite import ir
    from numba import extending, types

    vector = ir.VectorType(ir.DoubleType(), WIDTH)

    class Lanes(types.Type):
        pass

    lanes = Lanes("posdsl.lanes")
    extending.register_model(Lanes)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, vector))

    def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())

    def is_contiguous(array: Any) -> bool:
        return array.layout == "C" and array.dtype == types.float64

    def load(typing: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(address(context, builder, signature, values), align=8)

        return (lanes(array, types.intp), emit) if is_contiguous(array) else None

    def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.store(values[2], address(context, builder, signature, values), align=8)

        return (types.none(array, types.intp, lanes), emit) if is_contiguous(array) else None

    def splat(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = builder.insert_element(vector(None), values[0], ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

        return lanes(types.float64), emit

    def total(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(WIDTH))
            return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

        return types.float64(lanes), emit

    def define(operation: Any, instruction: str) -> None:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values)

        extending.type_callable(operation)(lambda context: lambda a, b: lanes if a == b == lanes else None)
        extending.lower_builtin(operation, Lanes, Lanes)(emit)

    for operation, instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
        define(operation, instruction)
    return {function.__name__: extending.intrinsic(function) for function in (load, store, splat, total)}


class _Intrinsic:
    """A Python function, which a compiled kernel replaces by the intrinsic of the same name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.interpreted, self.compiled_from = function, _intrinsics

    def __call__(self, *arguments: Any) -> Any:
        return self.interpreted(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        intrinsic = _intrinsics()[self.interpreted.__name__]
        cpu_target.typing_context.refresh()
        cpu_target.target_context.refresh()
        return cpu_target.typing_context.resolve_value_type(intrinsic)


@_Intrinsic
def load(array: Array, at: int) -> Any:
    """`at` counts through the whole array, whatever its shape."""
    return array.ravel()[at : at + WIDTH].copy()


@_Intrinsic
def store(array: Array, at: int, value: Any) -> None:
    array.ravel()[at : at + WIDTH] = value


@_Intrinsic
def splat(value: float) -> Any:
    """One float in every lane."""
    return np.full(WIDTH, value)


@_Intrinsic
def total(value: Any) -> float:
    return (value[0] + value[2]) + (value[1] + value[3])
