"""A network from `fit` as a stage that sees the caller's own A and y, with their loss and background."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from unrolled.core.arrays import Array, scatter
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Shape
from unrolled.nn.network import Network
from unrolled.nn.networks.estimator import Estimator, Measured
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.nn.trust import trusted_limits
from unrolled.solvers.learned import depth_of, is_trusted
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import Stage
from unrolled.solvers.units import Units


def moved_to(network: Network, A: Any, y_shape: Shape | None, background: str | None) -> Network:
    """An estimator on the caller's A, in that A's shapes. Other networks go straight to the standard form."""
    if not isinstance(network, Estimator):
        return network
    if network._needs_given_problem and background != network._fitted_kind:
        raise InputError(
            f"This network learned with {option('background', network._fitted_kind or 'none fitted')}, so it "
            "cannot be used with "
            f"{'a known one' if background is None else option('background', background)}. Leave out "
            f"{option('background')}, or fit another network."
        )
    y = None if y_shape is None else np.broadcast_to(0.0, (1, 1, *y_shape)[hasattr(A, "A_adjoint") :])
    moved = network.bind(
        as_torch_operator(A.detach() if torch.is_tensor(A) else A, y).to(network.matrix.like)
    )
    moved._limits = trusted_limits(moved.metadata, moved.matrix)
    return moved.eval()


class Estimated(Stage):
    def __init__(self, units: Units, network: Estimator, *, max_iter: int | None = None) -> None:
        super().__init__(units.problem)
        self.units, self.network, self.depth = units, network, depth_of(network, max_iter)

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        problem, network, count = self.problem, self.network, len(batch)
        k = None if problem.k is None else problem.k - len(problem.keep)
        with torch.no_grad():
            estimate = network._estimate(self._as_measured(batch), k, self.depth)
        X = estimate.x.cpu().double().numpy()
        blew_up = ~np.isfinite(X).all(axis=1)
        X[blew_up] = 0
        X *= problem.total(batch)[:, None]
        if problem.background is not None:
            X = self._with_background(batch, X)
        return replace(
            problem.fit(batch, X, np.full(count, self.depth)),
            ending=np.where(blew_up, Ending.BLEW_UP, Ending.UNSETTLED).astype(np.int8),
            is_learned=np.ones(count, bool),
            is_trusted=is_trusted(network, estimate),
            methods=(f"{network.name} network",),
        )

    def _as_measured(self, batch: Batch) -> Measured:
        """With the units and the shared weights back in."""
        units, size = self.units, batch.size[:, None]
        parts = [batch.Y * size, None if batch.background is None else batch.background * size, batch.W]
        if not units.is_unchanged:
            m, rows = units.given.A.m, units.rows
            parts = [None if each is None else scatter(each / units.factors, rows, m) for each in parts[:2]]
            own = np.ones(batch.Y.shape) if batch.W is None else batch.W
            parts.append(scatter(own, rows, m) * units.given.weights)
        like = self.network.matrix.like
        return Measured._make(None if each is None else torch.tensor(each).to(like) for each in parts)

    def _with_background(self, batch: Batch, X: Array) -> Array:
        """It is fitted to what x leaves. The network's own is only a means, which training never sees."""
        A, n = self.problem.A, X.shape[1]
        atoms = self.derived("atoms", lambda: A.sparse_columns(np.arange(n, A.n)))
        X = np.pad(X, ((0, 0), (0, A.n - n)))
        R = A.residuals(X, batch.Y)
        for rows, weights in batch.by_weights(np.arange(len(X))):
            weighted = atoms.T if weights is None else atoms.T * weights
            gram = weighted @ atoms
            # An atom may lie wholly in a gap.
            gram = sparse.csc_array(gram + 1e-12 * gram.max() * sparse.eye_array(A.n - n))
            X[rows, n:] = splu(gram).solve(weighted @ R[rows].T).T
        return np.maximum(X, 0) if self.problem.loss.is_for_counts else X
