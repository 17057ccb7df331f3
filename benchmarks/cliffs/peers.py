"""The convex part of a call, by SciPy or HiGHS. Neither chooses atoms, so those options are left out."""

from typing import Any

import numpy as np
from scipy import optimize, special

from unrolled.solvers.convex.strength import CHI_SQUARE_FACTOR

_STIFFNESS = 1e3


def by_peer(A: np.ndarray, y: np.ndarray, options: dict[str, Any]) -> float:
    """Solve one signal, and return its loss."""
    if options.get("ridge") == "auto":
        wanted = CHI_SQUARE_FACTOR * by_peer(A, y, options | {"ridge": 0})

        def excess(log: float) -> float:
            return by_peer(A, y, options | {"ridge": np.exp(log)}) - wanted

        return optimize.bisect(excess, -30, 30, xtol=0.1) if excess(-30) < 0 else wanted
    if "background" in options:
        A = np.column_stack([A, np.ones(len(A))])
    n, loss = A.shape[1], options.get("loss", "l2")
    lower, upper = np.zeros(n), np.full(n, options.get("upper", np.inf))
    lower[options.get("free", []) + [n - 1] * ("background" in options and loss != "poisson")] = -np.inf
    bound = np.eye(n)[lower == 0]
    rows = [np.sqrt(options["ridge"]) * bound] if "ridge" in options else []
    rows += [np.sqrt(options["smooth"]) * np.diff(bound, 2, axis=0)] if "smooth" in options else []
    rows += [_STIFFNESS * bound.sum(axis=0)] if "sum_to_one" in options else []
    P = np.vstack([np.zeros((0, n)), *rows])
    targets = np.zeros(len(P))
    targets[-1:] = _STIFFNESS * ("sum_to_one" in options)
    is_seen = ~np.isnan(y)
    A, y, w = A[is_seen], y[is_seen], np.broadcast_to(options.get("weights", 1.0), y.shape)[is_seen]
    if loss == "l1":
        return _linear_program(np.vstack([A * w[:, None], P]), np.append(w * y, targets), lower, upper)
    if loss != "l2":
        return _quasi_newton(A, y, w, P, targets, optimize.Bounds(lower, upper), loss)
    B, b = np.vstack([A * np.sqrt(w)[:, None], P]), np.append(np.sqrt(w) * y, targets)
    if "upper" in options or lower.any():
        x = optimize.lsq_linear(B, b, (lower, upper), "bvls").x
    else:
        x = optimize.nnls(B, b, maxiter=100 * n)[0]
    return w @ (y - A @ x) ** 2


def _linear_program(B: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The dual, which has a row for each atom."""
    bounded, is_free = np.flatnonzero(np.isfinite(upper)), lower < 0
    rows = np.hstack([B.T, -np.eye(len(upper))[:, bounded]])
    bounds = np.vstack([np.tile([-1.0, 1.0], (len(y), 1)), np.tile([0, np.inf], (len(bounded), 1))])
    zeros, cost = np.zeros(len(upper)), np.append(-y, upper[bounded])
    return -optimize.linprog(cost, rows[~is_free], zeros[~is_free], rows[is_free], zeros[is_free], bounds).fun


def _quasi_newton(
    A: np.ndarray, y: np.ndarray, w: np.ndarray, P: np.ndarray, targets: np.ndarray, bounds: Any, loss: str
) -> float:
    scale = 0.02 * y.std()

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        fitted, excess = A @ x, P @ x - targets
        if loss == "poisson":
            terms, slopes = special.kl_div(y, fitted + 1e-9), 1 - y / (fitted + 1e-9)
        else:
            terms, slopes = special.huber(scale, fitted - y), np.clip(fitted - y, -scale, scale)
        return w @ terms + excess @ excess / 2, (w * slopes) @ A + excess @ P

    start = np.full(A.shape[1], 1 / A.shape[1])
    return optimize.minimize(cost, start, jac=True, bounds=bounds, method="L-BFGS-B").fun
