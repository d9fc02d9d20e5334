"""The few operations that Numba has no words for, as portable LLVM IR.

They are callable from compiled code only, and check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import T, helper

LANES = 64
_LONG_LOOP = 4096

_instruction: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _vector_at(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _pack(builder: Any, vector: Any, items: list[Any]) -> Any:
    packed = ir.Constant(vector, ir.Undefined)
    for lane, item in enumerate(items):
        packed = builder.insert_element(packed, item, ir.IntType(32)(lane))
    return packed


@_instruction
def add_pair(_typing: Any, table: Any, pair: Any, first: Any, second: Any) -> Any:
    """table.flat[2 * pair] += first; table.flat[2 * pair + 1] += second, in one store."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.IntType(64), 2)
        address = _vector_at(context, builder, table, args[0], builder.add(args[1], args[1]), vector)
        total = builder.add(builder.load(address, align=8), _pack(builder, vector, args[2:]))
        builder.store(total, address, align=8)

    return types.void(table, types.uint64, types.int64, types.int64), emit


@_instruction
def mark_range(_typing: Any, shorts: Any, start: Any, low: Any, high: Any) -> Any:
    """A word whose bit i, for i under LANES, says whether low <= shorts[start + i] <= high."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), LANES)
        items = builder.load(_vector_at(context, builder, shorts, args[0], args[1], vector), align=2)
        offsets = builder.sub(items, _pack(builder, vector, [args[2]] * LANES))
        widths = _pack(builder, vector, [builder.sub(args[3], args[2])] * LANES)
        return builder.bitcast(builder.icmp_unsigned("<=", offsets, widths), ir.IntType(LANES))

    return types.uint64(shorts, types.int64, types.uint16, types.uint16), emit


@_instruction
def count_ones(_typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@_instruction
def pointer(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), emit


@_instruction
def call(_typing: Any, address: Any, integers: Any) -> Any:
    """Call the C function at an address, which takes 64-bit integers and returns one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * len(integers))
        return builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), cgutils.unpack_tuple(builder, args[1])
        )

    return types.int64(types.int64, types.UniTuple(types.int64, len(integers))), emit


@_instruction
def release_gil(_typing: Any, items: Any) -> Any:
    """Let other threads run if a loop over `items` is long. Pass the result to `acquire_gil`.

    Numba's `nogil` releases on every call, and a busy thread can then keep the GIL for 5 ms:
    a thousand times what a small arrival takes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        with builder.if_then(builder.icmp_signed(">", args[0], args[0].type(_LONG_LOOP))):
            builder.store(context.get_python_api(builder).save_thread(), state)
        return builder.load(state)

    return types.voidptr(types.int64), emit


@_instruction
def acquire_gil(_typing: Any, state: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0])):
            context.get_python_api(builder).restore_thread(args[0])

    return types.void(types.voidptr), emit


@helper
def without_gil(items: int, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """`release_gil` around a function that allocates: Python cannot be told of a failure without the GIL."""
    gil = release_gil(items)
    try:
        result = function(*arguments)
    except Exception:
        acquire_gil(gil)
        raise MemoryError  # noqa: B904  Numba has no `from`
    acquire_gil(gil)
    return result
