"""Arrays whose shape is part of their numba type.

`len(x)` is then a constant, so the compiler unrolls the small loops, and each problem size gets code of
its own. In compiled code such an array is a bare pointer: no reference counts, strides or bounds checks.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)
from numpy.typing import ArrayLike, NDArray

from afdr_core.support.jit.lanes import LANES, VECTOR, lanes

T = TypeVar("T")

_ALIGNMENT = 8 * LANES
_STACK_LIMIT = 2**16  # bytes
_WRITTEN_OUT = 4


class Block:
    """A C-ordered array on its way into compiled code.

    With `of_lanes`, the last axis holds the lanes. With `any_length`, the first axis is left out of the
    type, so that it can change without a new compilation; compiled code cannot then ask for `len`.
    """

    def __init__(self, array: NDArray[Any], *, of_lanes: bool = False, any_length: bool = False) -> None:
        assert array.flags.c_contiguous and array.dtype in (np.float64, np.int64)
        assert not of_lanes or array.shape[-1] == LANES
        self.array, self.address = array, array.ctypes.data
        shape = array.shape[:-1] if of_lanes else array.shape
        item = "lanes" if of_lanes else array.dtype.kind
        self.numba_type = _block_type(item, (None, *shape[1:]) if any_length else shape)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return self.array[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = value


def constants(values: ArrayLike, dtype: type = np.float64, *, any_length: bool = False) -> Block:
    """Wrap numbers that all lanes share."""
    return Block(np.ascontiguousarray(values, dtype=dtype), any_length=any_length)


def table(values: Sequence[int]) -> Block:
    """Wrap a few whole numbers that become part of the code, so that what depends on them is decided as it compiles."""
    block = constants(values, np.int64)
    block.numba_type = _block_type("i", (len(values),), tuple(map(int, values)))
    return block


def shape_only(*shape: int) -> Block:
    """Return a block that only carries a shape into compiled code."""
    return lane_zeros(*shape)


def lane_zeros(*shape: int, any_length: bool = False) -> Block:
    """Allocate lanes on cache-line boundaries."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data % _ALIGNMENT // 8
    return Block(memory[start : start + size].reshape(*shape, LANES), of_lanes=True, any_length=any_length)


class Arena:
    """Hands out lanes from one piece of memory, so that a single copy saves or restores a whole state."""

    def __init__(self, capacity: int) -> None:
        self._memory, self._used = lane_zeros(capacity).array, 0

    @classmethod
    def holding(cls, build: Callable[["Arena"], T]) -> T:
        """Call `build` with an arena that is just large enough. A first, dry call finds that size."""
        counter = _Counter(0)
        build(counter)
        return build(cls(counter.wanted))

    def take(self, *shape: int, initial: ArrayLike = 0.0) -> Block:
        """Return the next piece, set to `initial` in every lane."""
        start, self._used = self._used, self._used + math.prod(shape)
        piece = self._memory[start : self._used].reshape(*shape, LANES)
        piece[...] = np.asarray(initial)[..., None]
        return Block(piece, of_lanes=True)

    def whole(self) -> Block:
        """Return all that has been handed out."""
        return Block(self._memory[: self._used], of_lanes=True)


class _Counter(Arena):
    wanted = 0

    def take(self, *shape: int, initial: ArrayLike = 0.0) -> Block:
        self.wanted += math.prod(shape)
        return self.whole()


class _BlockType(types.Type):
    def __init__(self, item: Any, shape: tuple[Any, ...], values: tuple[int, ...] = ()) -> None:
        self.item, self.shape, self.values = item, shape, values
        super().__init__(f"block({item}, {shape}, {values})")

    def indexed(self, index: Any) -> Any:
        """Return the type of `block[index]`: an item, or a block with fewer axes."""
        rest = self.shape[len(index) if isinstance(index, types.BaseTuple) else 1 :]
        return _BlockType(self.item, rest) if rest else self.item


@functools.cache
def _block_type(item: str, shape: tuple[Any, ...], values: tuple[int, ...] = ()) -> _BlockType:
    """Return numba's type for a block. It is cached, since numba is slow to make one and a call needs a hundred."""
    return _BlockType({"lanes": lanes, "i": types.int64, "f": types.float64}[item], shape, values)


@register_model(_BlockType)
def _model(manager: Any, kind: _BlockType) -> Any:
    return models.PrimitiveModel(manager, kind, manager.lookup(kind.item).get_value_type().as_pointer())


typeof_impl.register(Block)(lambda block, context: block.numba_type)


@unbox(_BlockType)
def _unbox(kind: _BlockType, block: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(block, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    is_tuple = isinstance(index_kind, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    pointer = values[0]
    if kind.values:
        known = ir.ArrayType(ir.IntType(64), len(kind.values))(kind.values)
        pointer = builder.bitcast(
            context.insert_unique_const(builder.module, f".table{kind.values}", known), pointer.type
        )
    for axis, (index, each) in enumerate(zip(indices, index_kind if is_tuple else [index_kind], strict=True)):
        stride = context.get_constant(types.intp, math.prod(kind.shape[axis + 1 :]))
        offset = builder.mul(context.cast(builder, index, each, types.intp), stride, flags=["nsw"])
        pointer = builder.gep(pointer, [offset], inbounds=True)
    return pointer


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda block: types.intp if isinstance(block, _BlockType) and block.shape[0] is not None else None


@lower_builtin(len, _BlockType)
def _len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].shape[0])


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda block, index: block.indexed(index) if isinstance(block, _BlockType) else None


@lower_builtin(operator.getitem, _BlockType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _locate(context, builder, signature, values)
    return pointer if isinstance(signature.return_type, _BlockType) else builder.load(pointer, align=8)


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(block: Any, index: Any, value: Any) -> Any:
        return types.none(block, index, block.indexed(index)) if isinstance(block, _BlockType) else None

    return typer


@lower_builtin(operator.setitem, _BlockType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _locate(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic(prefer_literal=True)
def scratch(typing_context: Any, length: Any) -> Any:
    """Return a constant number of uninitialised lanes on the stack, where small arrays turn into registers."""
    return _on_stack((length.literal_value,), length)


@intrinsic
def scratch_like(typing_context: Any, block: _BlockType) -> Any:
    """Return `scratch` of the same shape as `block`."""
    return _on_stack(block.shape, block)


@intrinsic
def scratch_or(typing_context: Any, spare: _BlockType) -> Any:
    """Return `scratch_like(spare)`, or `spare` itself if it is too large for a thread's stack, which may be 2 MiB."""
    if math.prod(spare.shape) * _ALIGNMENT <= _STACK_LIMIT:
        return _on_stack(spare.shape, spare)
    return spare(spare), lambda context, builder, signature, values: values[0]


def _on_stack(shape: tuple[int, ...], argument: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(ir.ArrayType(VECTOR, max(math.prod(shape), 1)))
        return builder.bitcast(memory, VECTOR.as_pointer())

    return _BlockType(lanes, shape)(argument), emit


@intrinsic
def placed(typing_context: Any, like: _BlockType, memory: _BlockType, start: Any) -> Any:
    """View `memory`, from `start` on, in the shape of `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[1], [values[2]], inbounds=True)

    return like(like, memory, types.intp), emit


@intrinsic
def for_each(typing_context: Any, block: _BlockType, function: Any, arguments: Any) -> Any:
    """Call `function(i, arguments)` for each i below `len(block)`. A few calls are written out, with i a constant.

    The compiler gives up too early on nested loops, whose small arrays then stay in memory.
    """
    call = typing_context.resolve_function_type(function, (types.intp, arguments), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        once = context.get_function(function, call)
        if block.shape[0] <= _WRITTEN_OUT:
            for index in range(block.shape[0]):
                once(builder, (context.get_constant(types.intp, index), values[2]))
        else:
            with cgutils.for_range(builder, context.get_constant(types.intp, block.shape[0])) as loop:
                once(builder, (loop.index, values[2]))
        return context.get_dummy_value()

    return types.none(block, function, arguments), emit


@intrinsic
def by_lane(typing_context: Any, block: _BlockType) -> Any:
    """View lanes as numbers, with the lane as a last index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType().as_pointer())

    return _BlockType(types.float64, (*block.shape, LANES))(block), emit
