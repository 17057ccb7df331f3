"""Primal-dual steps for least absolute deviation on a sparse A, with one signal in each SIMD lane."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.vectors import subtract_combination

Compressed = tuple[Array, Array, Array]


@kernel
def halpern_steps(
    by_column: Compressed,
    by_row: Compressed,
    Y: Array,
    point: Array,
    anchor: Array,
    image: Array,
    stepsizes: Array,
    ages: Array,
    steps: int,
) -> None:
    """Repeat point <- t / (t + 1) * (2 T(point) - point) + anchor / (t + 1), with T a Chambolle-Pock step.

    Signals are in columns. `point` and `anchor` hold x above w, and `image` gets the last T(point).
    `stepsizes` has a row for x and one for w. A's two forms are each (indptr, indices, data).
    """
    n, lanes = len(by_column[0]) - 1, Y.shape[1]
    reflected, total, pull = np.empty((n, lanes)), np.empty(lanes), np.empty(lanes)
    primal, dual, W = stepsizes[0], stepsizes[1], point[n:]
    for step in range(steps):
        for lane in range(lanes):
            pull[lane] = 1 / (ages[lane] + step + 2)
        for j in range(n):
            for lane in range(lanes):
                total[lane] = 0
            _subtract_product(total, by_column, j, W)
            x, mirror = point[j], reflected[j]
            for lane in range(lanes):
                moved = x[lane] + primal[lane] * total[lane]
                total[lane] = moved if moved > 0 else 0.0
                mirror[lane] = 2 * total[lane] - x[lane]
            _advance(x, total, anchor[j], pull, image[j], step == steps - 1)
        for i in range(len(Y)):
            y, w = Y[i], W[i]
            for lane in range(lanes):
                total[lane] = y[lane]
            _subtract_product(total, by_row, i, reflected)
            for lane in range(lanes):
                moved = w[lane] - dual[lane] * total[lane]
                total[lane] = 1.0 if moved > 1 else -1.0 if moved < -1 else moved
            _advance(w, total, anchor[n + i], pull, image[n + i], step == steps - 1)


@kernel
def _subtract_product(total: Array, matrix: Compressed, line: int, vectors: Array) -> None:
    start, stop = matrix[0][line], matrix[0][line + 1]
    subtract_combination(total, vectors, matrix[1][start:stop], matrix[2][start:stop], stop - start)


@kernel
def _advance(point: Array, stepped: Array, anchor: Array, pull: Array, image: Array, is_last: bool) -> None:
    for lane in range(len(point)):
        mirror = 2 * stepped[lane] - point[lane]
        point[lane] = mirror + pull[lane] * (anchor[lane] - mirror)
    if is_last:
        for lane in range(len(point)):
            image[lane] = stepped[lane]
