"""Sixteen floats that kernels add and multiply as one value, where the compiler would not vectorise by itself.

`+`, `-` and `*` act on each lane, and `*` also takes a number. Eight complex numbers lie in them as in an array.
LLVM maps the lanes onto whatever vector registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
HALF = LANES // 2
Lanes = Any

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_ZEROS, _SIGNS = _VECTOR(None), _VECTOR([-1.0, 1.0] * HALF)
_FAST = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_TYPE = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    vector = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return _shuffled(builder, vector, vector, [0] * LANES)


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _load(typing_context: Any, pointer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, *arguments), typ=_VECTOR, align=4)

    return _TYPE(types.CPointer(types.float32), types.intp), generate


def _store(typing_context: Any, pointer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=4)

    return types.void(types.CPointer(types.float32), types.intp, _TYPE), generate


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    """The intrinsic that `build(builder, lanes)` writes. A number stands for sixteen of it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, _spread(builder, arguments[0]))

    return intrinsic(lambda typing_context, value: (_TYPE(value if value == _TYPE else types.float32), generate))


def _within_pairs(builder: Any, value: Any, first: int, second: int) -> Any:
    return _shuffled(builder, value, value, [lane + part for lane in range(0, LANES, 2) for part in (first, second)])


def _totals(typing_context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left, right), width = arguments, LANES
        while width > 1:  # each pass folds both values in half, side by side in one vector
            width //= 2
            near = [*range(width), *range(2 * width, 3 * width)]
            halves = (_shuffled(builder, left, right, [lane + offset for lane in near]) for offset in (0, width))
            left = right = builder.fadd(*halves)
        sums = [builder.extract_element(left, _INDEX(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 2)(_TYPE, _TYPE), generate


load: Any = intrinsic(_load)
"""`load(pointer, index)` reads the lanes that begin `index` floats past a pointer."""
store: Any = intrinsic(_store)
"""`store(pointer, index, lanes)` writes them there."""
filled = _unary(lambda builder, value: value)
"""`filled(number)` has it in every lane."""
relu = _unary(lambda builder, value: builder.select(builder.fcmp_ordered("<", value, _ZEROS), _ZEROS, value))
times_i = _unary(lambda builder, value: builder.fmul(_within_pairs(builder, value, 1, 0), _SIGNS, flags=_FAST))
"""`times_i(lanes)` multiplies the eight complex numbers by the imaginary unit."""
real_parts = _unary(lambda builder, value: _within_pairs(builder, value, 0, 0))
imaginary_parts = _unary(lambda builder, value: _within_pairs(builder, value, 1, 1))
"""Each has that part of every complex number in both of its lanes."""
totals: Any = intrinsic(_totals)
"""`totals(first, second)` gives the sum of the sixteen floats of each, for little more than the cost of one."""


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def typed(typing_context: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*(_spread(builder, each) for each in arguments), flags=_FAST)

        return _TYPE(*(each if each == _TYPE else types.float32 for each in (first, second))), generate

    compiled = intrinsic(typed)

    def chosen(first, second):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        return (lambda first, second: compiled(first, second)) if _TYPE in (first, second) else None

    overload(operation)(chosen)


for _operation, _instruction in {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}.items():
    _define(_operation, _instruction)
