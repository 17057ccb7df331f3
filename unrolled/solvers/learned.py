"""A network as a method: it runs on the standard form."""

from copy import copy
from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import Array, columns, nonzero, norms
from unrolled.core.checks import as_count
from unrolled.core.layout import Layout
from unrolled.core.methods import LOSSES
from unrolled.core.uniqueness import has_rival
from unrolled.core.verdict import LARGEST_DUST, dust_level, widest_checked_fit
from unrolled.nn.network import Network
from unrolled.nn.networks.estimator import Estimate, Estimator, Measured
from unrolled.nn.operators.dense import SharedMatrix
from unrolled.nn.operators.products import Products
from unrolled.solvers.evidence import geometry_of
from unrolled.solvers.method import MethodStage
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.search import finish


class Learned(MethodStage):
    """The network's output, or a pursuit on its support where that is the only exact fit.

    The network sees A and y in the caller's own units, as it did in training.
    """

    def __init__(self, problem: Problem, network: Network, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        A, like = self.form.stacked, network.matrix.like
        self.n = A.n - (0 if problem.background is None else problem.background.shape[1])
        x_shape = network.matrix.layout.x_shape
        layout = Layout(x_shape if isinstance(network, Estimator) else (self.n,), (A.m,))
        # An estimator's step is rougher without the SVD, and it has learned with that.
        if network.matrix.is_dense if isinstance(network, Estimator) else A.is_dense or network.needs_entries:
            matrix: Any = SharedMatrix(A.array[:, : self.n] * problem.scale, layout)
        else:
            own = A.matrix if self.n == A.n else columns(A.matrix, np.arange(self.n))
            matrix = Products(own if problem.scale == 1 else own * problem.scale, layout)
        bound: Any = network.bind(matrix.to(like)).eval()
        if isinstance(network, Estimator):  # the standard form has no background
            bound.background, bound.limits = None, network.limits
        self.network, self.name, self.depth = bound, f"{network.name} network", depth_of(network, max_iter)

    def run(self, batch: Batch) -> Fit:
        fit, has_pursuit = self._estimate(self.network, batch), getattr(self.network, "pursuit", False)
        is_exact = norms(fit.R) <= 10 * LARGEST_DUST
        if (
            has_pursuit and self.A.is_dense and is_exact.any()
        ):  # it cannot know that its exact fit is one of many
            rows = np.flatnonzero(is_exact)[self._has_rival(fit.X[is_exact], fit.R[is_exact])]
            if len(rows):
                layers_alone: Any = copy(self.network)
                layers_alone.pursuit = False
                fit[rows] = self._estimate(layers_alone, batch[rows])
        # A pursuit of its own has been tried, though perhaps in float32.
        rows = np.flatnonzero(
            (norms(fit.R) > batch.tol) & (fit.ending == Ending.AT_REST) & (is_exact | (not has_pursuit))
        )
        if self.A.is_dense and len(rows):
            widths = np.minimum(np.count_nonzero(fit.X[rows], axis=1), self.A.m - 1)
            X, R = finish(self.A, batch[rows], fit.X[rows], widths, self.k, np.float64)
            is_taken = norms(R) <= batch.tol
            is_taken[is_taken] = ~self._has_rival(X[is_taken], R[is_taken])
            fit.X[rows[is_taken]], fit.R[rows[is_taken]] = X[is_taken], R[is_taken]
        return self.cut_to_k(batch, fit, LOSSES[self.network.loss])

    def _estimate(self, network: Network, batch: Batch) -> Fit:
        size, count = batch.size[:, None], len(batch)
        y = network.matrix.signals(torch.from_numpy(batch.Y * size))
        with torch.no_grad():
            if isinstance(network, Estimator):
                estimate = network._estimate(Measured(y), self.k, self.depth)
            else:
                estimate = Estimate(network(y, self.k, self.depth))
        X = np.pad(estimate.x.cpu().double().numpy(), ((0, 0), (0, self.A.n - self.n)))
        X *= nonzero(self.form.stacked.column_norms) * (self.problem.scale / size)
        blew_up = ~np.isfinite(X).all(axis=1)
        X[blew_up] = 0
        fit = Fit.at_rest(
            X, self.A.residuals(X, batch.Y), np.full(count, self.depth), is_learned=np.ones(count, bool)
        )
        fit.ending[blew_up], fit.is_trusted = Ending.BLEW_UP, is_trusted(network, estimate)
        return fit

    def _has_rival(self, X: Array, R: Array) -> Array:
        is_used = dust_level(norms(R))[:, None] < X
        found = np.zeros(len(X), bool)
        is_open = ~(geometry_of(self.A).is_generic & (is_used.sum(axis=1) <= widest_checked_fit(self.A.m)))
        found[is_open] = has_rival(self.A.array, is_used[is_open], norms(R)[is_open])
        return found


def depth_of(network: Network, max_iter: int | None) -> int:
    return network.depth if max_iter is None else as_count(max_iter, "max_iter", minimum=1)


def is_trusted(network: Any, estimate: Estimate) -> Array:
    if estimate.doubts is None or network.limits is None:
        return np.zeros(len(estimate.x), bool)
    return (estimate.doubts.cpu().numpy() <= network.limits).all(axis=1)
