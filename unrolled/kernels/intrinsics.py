"""The compiled forms of `simd`. They check no bounds.

The inner loops are written in LLVM's portable vector types, as Numba does not keep their sums in registers.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, registry

from unrolled.kernels.compiler import kernel
from unrolled.kernels.widths import BITS, DOUBLES, LANES, ROWS_A_PASS, TILE_ROWS, WORDS

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which its type does not say
_INT = ir.IntType(32)


def type_of(name: str) -> Any:
    context = registry.cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(globals()[name])


every = range


@kernel
def where(condition: bool, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


@kernel
def summed(term: Any) -> Any:
    return term


class _Vectors:
    """Emits operations on `lanes` numbers of one type."""

    def __init__(self, builder: Any, element: Any, lanes: int = LANES) -> None:
        self.builder, self.type = builder, ir.VectorType(element, lanes)

    def _pointer(self, array: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array, [index]), self.type.as_pointer())

    def load(self, array: Any, index: Any, mask: Any = None) -> Any:
        """Floats of another precision are converted. Those outside the mask are zero, and never read."""
        builder, own = self.builder, _Vectors(self.builder, array.type.pointee, self.type.count)
        if mask is None:
            value = builder.load(own._pointer(array, index), align=2)
        else:
            arguments = (own._pointer(array, index), _INT(4), mask, ir.Constant(own.type, None))
            value = _call(builder, f"llvm.masked.load.{own.name}.p0", own.type, *arguments)
        if own.type == self.type:
            return value
        return (builder.fpext if self.type.element == ir.DoubleType() else builder.fptrunc)(value, self.type)

    def store(self, value: Any, array: Any, index: Any, mask: Any = None) -> None:
        if mask is None:
            self.builder.store(value, self._pointer(array, index), align=4)
        else:
            arguments = (value, self._pointer(array, index), _INT(4), mask)
            _call(self.builder, f"llvm.masked.store.{self.name}.p0", ir.VoidType(), *arguments)

    def along(self, size: Any) -> Iterator[tuple[Any, Any]]:
        """The place and mask in a loop over whole vectors, and then those of the rest."""
        builder, lanes = self.builder, self.type.count
        whole = builder.and_(size, size.type(-lanes))
        with cgutils.for_range_slice(builder, size.type(0), whole, size.type(lanes)) as (place, _):
            yield place, None
        with builder.if_then(builder.icmp_signed("<", whole, size)):
            places = _Vectors(builder, _INT, lanes)
            rest = places.repeat(builder.trunc(builder.sub(size, whole), _INT))
            yield whole, builder.icmp_signed("<", ir.Constant(places.type, list(range(lanes))), rest)

    @property
    def name(self) -> str:
        return f"v{self.type.count}{self.type.element.intrinsic_name}"

    def new_sum(self) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.Constant(self.type, None))

    def repeat(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.Constant(self.type, None), value, _INT(0))
        return _pick(self.builder, first, first, [0] * self.type.count)

    def add_multiple(self, total: Any, weight: Any, vector: Any) -> None:
        self.add_product(total, self.repeat(weight), vector)

    def add_product(self, total: Any, first: Any, second: Any) -> None:
        builder = self.builder
        term = builder.fmul(first, second, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


def _unwrap(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array replaced by the pointer to its data, and each tuple by a list."""

    def unwrap(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.UniTuple | types.Tuple):
            return list(map(unwrap, kind.types, cgutils.unpack_tuple(builder, value)))
        if isinstance(kind, types.Array):
            assert kind.layout == "C"
            return context.make_array(kind)(context, builder, value).data
        return value

    return list(map(unwrap, signature.args, arguments))


def _place(builder: Any, row: Any, stride: Any, column: Any) -> Any:
    return builder.add(builder.mul(row, stride), column)


def _entry(builder: Any, array: Any, place: Any) -> Any:
    return builder.load(builder.gep(array, [place]))


def _shape(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> list[Any]:
    array = context.make_array(signature.args[position])(context, builder, arguments[position])
    return cgutils.unpack_tuple(builder, array.shape)


def _registers(context: Any, builder: Any, dtype: Any, count: int) -> _Vectors:
    """Vectors that fill so many of the processor's registers."""
    lanes = count * _register_bytes(context) * 8 // dtype.bitwidth
    return _Vectors(builder, context.get_data_type(dtype), lanes)


@intrinsic
def dots(_: Any, rows: Any, vector: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, vector, size = _unwrap(context, builder, signature, arguments)
        # A lone sum would wait for its own last step, so it is spread over more registers.
        vectors = _registers(context, builder, signature.args[1].dtype, 1 if len(rows) > 1 else 2)
        totals, zero = [vectors.new_sum() for _ in rows], vectors.type.element(0)
        for place, mask in vectors.along(size):
            shared = vectors.load(vector, place, mask)
            for total, row in zip(totals, rows, strict=True):
                vectors.add_product(total, vectors.load(row, place, mask), shared)
        name = f"llvm.vector.reduce.fadd.{vectors.name}"
        sums = [
            _call(builder, name, zero.type, zero, builder.load(each), fastmath=["reassoc", "nsz"])
            for each in totals
        ]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(vector.dtype, len(rows))(rows, vector, types.int64), generate


@intrinsic
def subtract_multiples(_: Any, target: Any, factors: Any, rows: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, factors, rows, size = _unwrap(context, builder, signature, arguments)
        vectors = _registers(context, builder, signature.args[0].dtype, 1)
        for place, mask in vectors.along(size):
            total = cgutils.alloca_once_value(builder, vectors.load(target, place, mask))
            for factor, row in zip(factors, rows, strict=True):
                vectors.add_multiple(total, builder.fneg(factor), vectors.load(row, place, mask))
            vectors.store(builder.load(total), target, place, mask)
        return context.get_dummy_value()

    return types.void(target, types.UniTuple(target.dtype, len(rows)), rows, types.int64), generate


@intrinsic
def line_product(
    _: Any, out: Any, line: Any, indices: Any, data: Any, start: Any, stop: Any, rows: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, line, indices, data, start, stop, rows = _unwrap(context, builder, signature, arguments)
        vectors, lanes = _Vectors(builder, context.get_data_type(signature.args[0].dtype)), line.type(LANES)
        total = vectors.new_sum()
        with cgutils.for_range(builder, stop, start) as loop:
            weight, index = (_entry(builder, array, loop.index) for array in (data, indices))
            vectors.add_multiple(
                total, weight, vectors.load(rows, builder.mul(builder.sext(index, line.type), lanes))
            )
        vectors.store(builder.load(total), out, builder.mul(line, lanes))
        return context.get_dummy_value()

    return types.void(out, types.int64, indices, data, types.int64, types.int64, rows), generate


@intrinsic
def small_product(_: Any, out: Any, vector: Any, matrix: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, vector, matrix = _unwrap(context, builder, signature, arguments)
        rows, width = _shape(context, builder, signature, arguments, 2)
        vectors = _Vectors(builder, context.get_data_type(signature.args[0].dtype), DOUBLES)
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(DOUBLES)) as (column, _):
            total = vectors.new_sum()
            with cgutils.for_range(builder, rows) as loop:
                source = vectors.load(matrix, _place(builder, loop.index, width, column))
                vectors.add_multiple(total, _entry(builder, vector, loop.index), source)
            vectors.store(builder.load(total), out, column)
        return context.get_dummy_value()

    return types.void(out, vector, matrix), generate


@intrinsic
def project(_: Any, out: Any, gram: Any, b: Any, support: Any, V: Any, z: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, gram, b, support, V, z = _unwrap(context, builder, signature, arguments)
        stride, n, size, side = (_shape(context, builder, signature, arguments, i)[-1] for i in (0, 1, 3, 4))
        vectors = _registers(context, builder, types.float64, _register_bytes(context) // 8)
        for column, mask in vectors.along(n):  # a strip of columns stays in the nearest cache
            strip = builder.gep(out, [column])
            shares = builder.gep(strip, [builder.add(stride, stride)])
            correlation = cgutils.alloca_once_value(builder, vectors.load(b, column, mask))
            spanned = vectors.new_sum()
            with cgutils.for_range(builder, size) as (i, _):
                total = vectors.new_sum()
                with cgutils.for_range(builder, builder.add(i, i.type(1))) as (t, _):
                    source = vectors.load(gram, _place(builder, _entry(builder, support, t), n, column), mask)
                    vectors.add_multiple(total, _entry(builder, V, _place(builder, t, side, i)), source)
                coordinate = builder.load(total)
                vectors.store(coordinate, shares, builder.mul(i, stride), mask)
                vectors.add_multiple(correlation, builder.fneg(_entry(builder, z, i)), coordinate)
                vectors.add_product(spanned, coordinate, coordinate)
            vectors.store(builder.load(correlation), strip, stride.type(0), mask)
            vectors.store(builder.load(spanned), strip, stride, mask)
            with cgutils.for_range(builder, size) as (i, _):
                total = vectors.new_sum()
                with cgutils.for_range(builder, size, i) as (t, _):
                    source = vectors.load(shares, builder.mul(t, stride), mask)
                    vectors.add_multiple(total, _entry(builder, V, _place(builder, i, side, t)), source)
                vectors.store(builder.load(total), shares, builder.mul(i, stride), mask)
        return context.get_dummy_value()

    return types.void(out, gram, b, support, V, z), generate


def _register_bytes(context: Any) -> int:
    """The width of the processor's integer vectors. Its features are part of the cache's key."""
    features = context.codegen().magic_tuple()[2].split(",")
    return 64 if "+avx512bw" in features else 32 if "+avx2" in features else 16


def _pick(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    kind = ir.VectorType(_INT, len(places))
    return builder.shuffle_vector(first, second, ir.Constant(kind, list(places)))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags)


class _Pairs:
    """Emits exact sums of products of int16, a register at a time. Each two neighbours share an int32."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder, self.lanes = builder, _register_bytes(context) // 4
        self.words = _Vectors(builder, ir.IntType(16), 2 * self.lanes)
        self.sums = _Vectors(builder, _INT, self.lanes)

    def repeat(self, array: Any, place: Any) -> Any:
        """Two neighbouring int16, over and over."""
        builder = self.builder
        pair = builder.bitcast(builder.gep(array, [place]), _INT.as_pointer())
        return builder.bitcast(self.sums.repeat(builder.load(pair, align=2)), self.words.type)

    def add_products(self, total: Any, first: Any, second: Any) -> None:
        """Where the processor has VNNI, LLVM makes one instruction of the product and the sum."""
        builder = self.builder
        name = {16: "llvm.x86.avx512.pmaddw.d.512", 8: "llvm.x86.avx2.pmadd.wd"}.get(self.lanes)
        if name:
            sums = _call(builder, name, self.sums.type, first, second)
        else:
            wide = ir.VectorType(_INT, 2 * self.lanes)
            products = builder.mul(builder.sext(first, wide), builder.sext(second, wide))
            sums = builder.add(*(_pick(builder, products, products, range(i, wide.count, 2)) for i in (0, 1)))
        builder.store(builder.add(builder.load(total), sums), total)


@intrinsic
def integer_tile(_: Any, out: Any, rows: Any, first: Any, panels: Any, panel: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, rows, first, panels, panel = _unwrap(context, builder, signature, arguments)
        m, index = _shape(context, builder, signature, arguments, 1)[1], first.type
        pairs = _Pairs(context, builder)
        lanes, height = pairs.lanes, max(pairs.lanes // 2, 4)  # so many sums fill half of the registers
        for top, left in product(range(0, ROWS_A_PASS, height), range(0, WORDS, 2 * lanes)):
            lines, columns = range(top, top + height), (left, left + lanes)
            totals = {place: pairs.sums.new_sum() for place in product(lines, columns)}
            with cgutils.for_range_slice(builder, index(0), m, index(2)) as (j, _):
                line = _place(builder, panel, m, j)
                for (i, column), total in totals.items():
                    words = pairs.words.load(panels, _place(builder, line, index(WORDS), index(2 * column)))
                    pair = pairs.repeat(rows, _place(builder, builder.add(first, index(i)), m, j))
                    pairs.add_products(total, words, pair)
            for (i, column), total in totals.items():
                pairs.sums.store(builder.load(total), out, index(i * WORDS + column))
        return context.get_dummy_value()

    return types.void(out, rows, types.int64, panels, types.int64), generate


@intrinsic
def subtract_integer_rows(
    _: Any, target: Any, unit: Any, rows: Any, which: Any, weights: Any, first: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, unit, rows, which, weights, first = _unwrap(context, builder, signature, arguments)
        width, pairs = _shape(context, builder, signature, arguments, 2)[1], _Pairs(context, builder)
        count = 2 * pairs.lanes
        floats = _Vectors(builder, ir.FloatType(), count)
        # One instruction interleaves the first four of every eight int16 of two rows, and another the rest.
        orders = [[j for j in range(count) if j // 4 % 2 == half] for half in (0, 1)]
        places = [builder.add(first, first.type(i)) for i in range(ROWS_A_PASS)]
        starts = [builder.mul(_entry(builder, which, i), width) for i in places]
        factors = [pairs.repeat(weights, i) for i in places[::2]]
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(count)) as (column, _):
            halves = [pairs.sums.new_sum() for _ in orders]
            loaded = [pairs.words.load(rows, builder.add(start, column)) for start in starts]
            for one, two, factor in zip(loaded[::2], loaded[1::2], factors, strict=True):
                for half, order in zip(halves, orders, strict=True):
                    mixed = _pick(builder, one, two, [j + gap for j in order for gap in (0, count)])
                    pairs.add_products(half, mixed, factor)
            in_order = [(orders[0] + orders[1]).index(j) for j in range(count)]
            total = _pick(builder, builder.load(halves[0]), builder.load(halves[1]), in_order)
            change = builder.fmul(floats.repeat(unit), builder.sitofp(total, floats.type))
            floats.store(builder.fsub(floats.load(target, column), change), target, column)
        return context.get_dummy_value()

    return types.void(target, types.float32, rows, which, weights, types.int64), generate


@intrinsic
def bits_above(_: Any, values: Any, first: Any, level: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, first, level = _unwrap(context, builder, signature, arguments)
        vectors = _Vectors(builder, level.type, BITS)
        compare = builder.icmp_signed if isinstance(level.type, ir.IntType) else builder.fcmp_ordered
        return builder.bitcast(compare(">", vectors.load(values, first), vectors.repeat(level)), first.type)

    return types.int64(values, types.int64, values.dtype), generate


@intrinsic
def prefetch(_: Any, values: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, place = _unwrap(context, builder, signature, arguments)
        address = builder.bitcast(builder.gep(values, [place]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))
        return context.get_dummy_value()

    return types.void(values, types.int64), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, words: builder.cttz(words[0], cgutils.false_bit)


@intrinsic
def subtract_rows_above(_: Any, U: Any, row: Any, start: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        U, row, start, stop = _unwrap(context, builder, signature, arguments)
        stride, dtype = _shape(context, builder, signature, arguments, 0)[1], signature.args[0].dtype
        rows = [builder.add(row, row.type(offset)) for offset in range(TILE_ROWS)]

        def at(i: Any, j: Any) -> Any:
            return _place(builder, i, stride, j)

        lanes = max(_registers(context, builder, dtype, _register_bytes(context) // 16).type.count, LANES)
        while lanes >= LANES:
            vectors = _Vectors(builder, U.type.pointee, lanes)
            end = builder.add(start, builder.and_(builder.sub(stop, start), stop.type(-lanes)))
            with cgutils.for_range_slice(builder, start, end, stop.type(lanes)) as (column, _):
                totals = [vectors.new_sum() for _ in rows]
                with cgutils.for_range(builder, row) as loop:
                    source = vectors.load(U, at(loop.index, column))
                    for i, total in zip(rows, totals, strict=True):
                        vectors.add_multiple(total, _entry(builder, U, at(loop.index, i)), source)
                for i, total in zip(rows, totals, strict=True):
                    left = builder.fsub(vectors.load(U, at(i, column)), builder.load(total))
                    vectors.store(left, U, at(i, column))
            start, lanes = end, lanes // 2  # narrower strips take what is left over
        return context.get_dummy_value()

    return types.void(U, types.int64, types.int64, types.int64), generate


@intrinsic
def transpose_tile(_: Any, out: Any, source: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, source, row, column = _unwrap(context, builder, signature, arguments)
        to, stride = (_shape(context, builder, signature, arguments, i)[1] for i in (0, 1))
        vectors, half = _Vectors(builder, out.type.pointee, DOUBLES), DOUBLES // 2
        offsets = [row.type(i) for i in range(DOUBLES)]
        lines = [vectors.load(source, _place(builder, builder.add(row, i), stride, column)) for i in offsets]
        for _ in range(half.bit_length()):  # so many perfect shuffles transpose a square
            lines = [
                _pick(builder, one, two, [start + j + gap for j in range(half) for gap in (0, DOUBLES)])
                for one, two in zip(lines[:half], lines[half:], strict=True)
                for start in (0, half)
            ]
        for i, line in zip(offsets, lines, strict=True):
            vectors.store(line, out, _place(builder, builder.add(column, i), to, row))
        return context.get_dummy_value()

    return types.void(out, source, types.int64, types.int64), generate
