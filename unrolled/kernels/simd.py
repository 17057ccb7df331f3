"""Two inner loops that keep their sums in SIMD registers, which Numba does not arrange by itself.

They are written in LLVM's portable vector types. Only kernels can call them, and they check no bounds.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which its type does not say

LANES = 16
TILE_ROWS = 4


class _Vectors:
    """Emits operations on LANES numbers of one float type."""

    def __init__(self, builder: Any, element: Any) -> None:
        self.builder, self.type = builder, ir.VectorType(element, LANES)

    def _pointer(self, array: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array, [index]), self.type.as_pointer())

    def load(self, array: Any, index: Any) -> Any:
        return self.builder.load(self._pointer(array, index), align=4)

    def store(self, value: Any, array: Any, index: Any) -> None:
        self.builder.store(value, self._pointer(array, index), align=4)

    def new_sum(self) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.Constant(self.type, None))

    def add_multiple(self, total: Any, weight: Any, vector: Any) -> None:
        builder, int32 = self.builder, ir.IntType(32)
        first = builder.insert_element(ir.Constant(self.type, None), weight, int32(0))
        weights = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(int32, LANES), None))
        product = builder.fmul(weights, vector, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)


def _unwrap(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array replaced by the pointer to its data."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


@intrinsic
def line_product(
    _: Any, out: Any, line: Any, indices: Any, data: Any, start: Any, stop: Any, rows: Any
) -> Any:
    """out[line] = the sum of data[p] * rows[indices[p]] over start <= p < stop. Rows are LANES long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, line, indices, data, start, stop, rows = _unwrap(context, builder, signature, arguments)
        vectors, lanes = _Vectors(builder, context.get_data_type(signature.args[0].dtype)), line.type(LANES)
        total = vectors.new_sum()
        with cgutils.for_range(builder, stop, start) as loop:
            weight, index = (builder.load(builder.gep(array, [loop.index])) for array in (data, indices))
            vectors.add_multiple(
                total, weight, vectors.load(rows, builder.mul(builder.sext(index, line.type), lanes))
            )
        vectors.store(builder.load(total), out, builder.mul(line, lanes))
        return context.get_dummy_value()

    return types.void(out, types.int64, indices, data, types.int64, types.int64, rows), generate


@intrinsic
def subtract_tile(_: Any, U: Any, stride: Any, row: Any, column: Any) -> Any:
    """U[rows, columns] -= U[:row, rows].T @ U[:row, columns], for one TILE_ROWS x LANES tile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        U, stride, row, column = _unwrap(context, builder, signature, arguments)
        vectors = _Vectors(builder, context.get_data_type(signature.args[0].dtype))
        rows = [builder.add(row, row.type(offset)) for offset in range(TILE_ROWS)]
        totals = [vectors.new_sum() for _ in rows]

        def at(i: Any, j: Any) -> Any:
            return builder.add(builder.mul(i, stride), j)

        with cgutils.for_range(builder, row) as loop:
            source = vectors.load(U, at(loop.index, column))
            for i, total in zip(rows, totals, strict=True):
                vectors.add_multiple(total, builder.load(builder.gep(U, [at(loop.index, i)])), source)
        for i, total in zip(rows, totals, strict=True):
            vectors.store(builder.fsub(vectors.load(U, at(i, column)), builder.load(total)), U, at(i, column))
        return context.get_dummy_value()

    return types.void(U, types.int64, types.int64, types.int64), generate
