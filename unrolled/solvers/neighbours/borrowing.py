"""From the signals of a call to what each borrows from its neighbours.

All that a signal says of x lies in its coordinates in the atoms' span, where whitened noise is still white.
Those form an image of a few channels, which is denoised a tile at a time. Each signal is then moved within
the span, to its new coordinates.
"""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.errors import InputError, option
from unrolled.core.verdict import EXACT_IN_DOUBLE
from unrolled.operators import as_operator
from unrolled.solvers.borrowed import Borrowed
from unrolled.solvers.driver import answer
from unrolled.solvers.joint.scene import Scene
from unrolled.solvers.methods.auto import Auto
from unrolled.solvers.neighbours.denoise import denoised
from unrolled.solvers.plan import Planner
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch
from unrolled.solvers.registry import choose, refuse

# Of a tile's coordinates, of a block of signals, and of an image that is held in memory and not in a file.
_ENTRIES_A_TILE, _ENTRIES_A_BLOCK, _ENTRIES_IN_MEMORY = 2**17, 2**17, 2**17
# Fewer pixels say too little of how to smooth them, and more add nothing.
_PIXELS_A_TILE = (2**12, 2**14)


def check_neighbours(problem: Problem, shape: tuple[int, ...]) -> None:
    """`shape` is that of y's leading axes."""
    neighbours = option("neighbours", True)
    if not problem.loss.is_quadratic:
        loss, way_out = option("loss", problem.loss.name), f"Leave the loss out, and pass {option('weights')}"
        refuse(neighbours, loss, "it takes the noise to be Gaussian", way_out)
    if not 1 <= len(shape) <= 3:
        raise InputError(
            f"{neighbours} needs signals on a line, in an image or in a volume, but y has {len(shape)} axes "
            f"besides its measurements. Pass y in a shape such as (height, width, {problem.A.m})."
        )


def borrowing(scene: Scene, problem: Problem, shape: tuple[int, ...]) -> Callable[[slice], Batch]:
    """What reads the scene's signals as `Borrowed`. `problem` has the atoms that they will be solved on."""
    if scene.misfit is None or scene.is_exact:
        return scene.read
    span = _Span(problem, scene.scales / scene.deviation, scene.deviation)
    coordinates, variances, shifts = (_scratch((scene.count, span.rank)) for _ in range(3))
    size = max(_ENTRIES_A_BLOCK // problem.A.m, 1)
    for rows in (slice(start, min(start + size, scene.count)) for start in range(0, scene.count, size)):
        coordinates[rows], variances[rows] = span.coordinates(scene.read(rows))
    for padded, inner in _tiles(shape, span.rank):
        image, noise = (np.array(each.reshape(*shape, -1)[padded]) for each in (coordinates, variances))
        shift = denoised(image, noise, span.nearest) - image
        shifts.reshape(*shape, -1)[padded][inner] = shift[inner]

    def read(rows: slice) -> Batch:
        return Borrowed(**vars(scene.read(rows)), shift=shifts[rows] @ span.basis.T)

    return read


class _Span:
    """A basis of the atoms, in which a signal with the usual weights has noise of deviation one.

    `factors` give such a signal's measurements that noise. Under a weight of one, they have `deviation`.
    """

    def __init__(self, problem: Problem, factors: Array, deviation: float) -> None:
        self.problem, self.factors, self.deviation = problem, factors, deviation
        whitened = problem.A.array * factors[:, None]
        self.Q = linalg.orth(whitened / nonzero(norms(whitened, axis=0)))
        self.basis, self.rank = self.Q / nonzero(factors)[:, None], self.Q.shape[1]
        small = Problem(as_operator(self.Q.T @ whitened), problem.loss, prune=False)
        small = replace(small, sum_to_one=problem.sum_to_one, upper=problem.upper, free=problem.free)
        self._planner = Planner(small, choose(Auto.name, problem.loss.name, {}))

    def coordinates(self, batch: Batch) -> tuple[Array, Array]:
        """Those of least squares, with their variances, which are inf for an invalid or a blank signal."""
        W = self.problem.weights_of(batch)
        Y = batch.Y if W is None else np.where(W > 0, batch.Y, 0)
        is_seen = np.isfinite(Y).all(axis=1) & Y.any(axis=1)
        Y = np.where(is_seen[:, None], Y, 0) * self.factors
        coordinates, variances = Y @ self.Q, np.ones((len(Y), self.rank))
        if batch.W is not None:
            relative = W / nonzero(self.factors * self.deviation) ** 2
            is_usual = np.isclose(relative, 1)[:, self.factors > 0].all(axis=1)
            odd = np.flatnonzero(is_seen & ~is_usual)
            for rows in np.array_split(odd, len(odd) * self.Q.size // _ENTRIES_A_BLOCK + 1):
                # What the gaps hide altogether gets a large variance, and not an infinite one.
                normal = (self.Q.T * relative[rows, None]) @ self.Q + 1e-9 * np.eye(self.rank)
                inverse = np.linalg.inv(normal)
                coordinates[rows] = np.einsum("sij,sj->si", inverse, (relative[rows] * Y[rows]) @ self.Q)
                variances[rows] = np.diagonal(inverse, axis1=1, axis2=2)
        variances[~is_seen] = np.inf
        return coordinates, variances

    def nearest(self, coordinates: Array) -> Array:
        """The closest coordinates that an x within the bounds gives."""
        X = answer(self._planner, Batch(coordinates, EXACT_IN_DOUBLE)).x
        return self._planner.problem.A.forward(X)


def _tiles(shape: tuple[int, ...], channels: int) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Each tile with a margin, and where the tile lies within that. Their sizes go by the shapes alone."""
    pixels, cuts = int(np.clip(_ENTRIES_A_TILE // channels, *_PIXELS_A_TILE)), {}
    for done, axis in enumerate(np.argsort(shape).tolist()):  # a short axis leaves room for the others
        side = min(math.ceil(pixels ** (1 / (len(shape) - done))), shape[axis])
        ends = np.linspace(0, shape[axis], -(-shape[axis] // side) + 1).astype(int).tolist()
        margin, pixels = min(side // 8, 16), max(pixels // side, 1)
        cuts[axis] = [
            (
                slice(max(start - margin, 0), stop + margin),
                slice(min(margin, start), min(margin, start) + stop - start),
            )
            for start, stop in itertools.pairwise(ends)
        ]
    for tile in itertools.product(*(cuts[axis] for axis in range(len(shape)))):
        yield tuple(padded for padded, _ in tile), tuple(inner for _, inner in tile)


def _scratch(shape: tuple[int, int]) -> Array:
    """An array to work in. A large one lies in a temporary file, which goes with it."""
    if math.prod(shape) <= _ENTRIES_IN_MEMORY:
        return np.empty(shape)
    with tempfile.TemporaryFile() as file:
        for _ in range(
            0, math.prod(shape), _ENTRIES_IN_MEMORY
        ):  # a full disk raises here, and not in the map
            file.write(bytes(8 * _ENTRIES_IN_MEMORY))
        return np.memmap(file, np.float64, "r+", shape=shape)
