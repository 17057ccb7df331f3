"""Message passing on the fast path: AMP where the columns look independent, and VAMP far beyond."""

import numpy as np
from scipy.special import ndtr

from unrolled.classic.message_passing import as_damping, next_message, observe
from unrolled.core.arrays import Array, norms
from unrolled.core.checks import as_count
from unrolled.core.methods import Needs
from unrolled.core.prior import Prior, denoise
from unrolled.core.verdict import CERTAIN, LEAN_OF_FAILED_AMP, LIKELY, SURELY_NOISE, lean_of, noise_deviation
from unrolled.kernels.message_passing import pass_messages
from unrolled.solvers.evidence import geometry_of
from unrolled.solvers.method import MethodStage, fast_form
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.search import finish, settle
from unrolled.solvers.stage import allowance

# The variance of r, as a share of the signal's mean square, at which the pursuit can take over.
_CLEAR = 1e-9
_PROGRESS = 0.97
_PATIENCE = 40
_AT_REST = 6
_FEW = 0.35
_WIDEST = 0.8
_SPARE = 16
_SURE = 3.2  # deviations, which fewer than one failure in a thousand reaches
# Without the Gram matrix a signal costs about as much as this many of its rows.
_STEPS_A_SIGNAL = 60


@fast_form("Donoho, Maleki and Montanari (2009)", needs=Needs.DENSE)
class AMP(MethodStage):
    """The cheapest search there is, as it factorises nothing. It ends near k = m / 2 at m / n = 0.3."""

    name = "amp"
    takes_sum = False

    def __init__(self, problem: Problem, *, max_iter: int = 60) -> None:
        super().__init__(problem)
        self.max_iter = as_count(max_iter, "max_iter", minimum=1)

    def prepare(self, signals: int) -> None:
        if signals * _STEPS_A_SIGNAL > self.A.n:
            self.A.dictionary.round()

    def run(self, batch: Batch) -> Fit:
        A, count = self.A, len(batch)
        scores = A.dictionary.correlations(batch.Y)
        counts, iterations, clear = np.zeros(count, int), np.zeros(count, int), np.zeros(count, bool)
        gram, k = A.dictionary.rounded_gram, min(self.k or A.n, A.n)
        pass_messages(gram, A.dictionary.single_atoms, scores, k, self.max_iter, counts, iterations, clear)
        lean, certain, noisy = np.zeros(count), np.zeros(count, int), np.flatnonzero(~clear)
        lean[noisy] = lean_of(scores[noisy], self.k)
        certain[noisy], counts[noisy] = self._standing_out(scores[noisy])
        X, R = finish(A, batch, scores, np.minimum(counts, int(_WIDEST * A.m) or 1), self.k, np.float32)
        left = norms(R)
        # Where the search ended early, its scores still hold signal. There the residual shows what is left,
        # and so do the certain entries that k has no room for.
        early = np.flatnonzero(clear & (left > allowance(batch)))
        in_residual = lean_of(A.dictionary.correlations(R[early] / left[early, None]))
        beyond_k = lean_of(scores[early], self.k) - lean_of(scores[early])
        lean[early] = np.where(beyond_k > 0, np.maximum(in_residual, beyond_k), in_residual)
        fit = Fit.at_rest(X, R, iterations, lean=lean, is_unsuited=np.full(count, not A.looks_independent))
        # VAMP may still recover what AMP takes for noise, so here it must be sure.
        if A.m < A.n:
            # Once AMP is certain of many atoms, their errors are much of its noise, and a failure leans less.
            of_failure = np.minimum(LEAN_OF_FAILED_AMP, 1.8 - 4 * certain / A.m)
            fit.ending[geometry_of(A).noise_odds(lean, of_failure) <= _SURE] = Ending.UNSETTLED
        fit.ending[~clear & (iterations == self.max_iter)] = Ending.OUT_OF_STEPS
        return fit

    def _standing_out(self, scores: Array) -> tuple[Array, Array]:
        """How many of each signal's noisy scores are certain, and how many to pursue."""
        deviation = noise_deviation(scores)
        certain, likely = (np.sum(scores > level * deviation, axis=1) for level in (CERTAIN, LIKELY))
        if self.k is not None:
            return certain, np.minimum(self.k, 2 * certain + _SPARE)
        # The likely ones join where they are far more than noise accounts for.
        by_chance = self.A.n * ndtr(-LIKELY)
        return certain, np.where(likely - certain > 3 * by_chance + 2, likely, certain)


@fast_form()
class VAMP(MethodStage):
    """`unrolled.classic.vamp` in float32, ended by a pursuit."""

    name = "vamp"
    takes_sum = False

    def __init__(self, problem: Problem, *, damping: float = 0.85, max_iter: int = 300) -> None:
        super().__init__(problem)
        self.damping, self.max_iter = as_damping(damping), as_count(max_iter, "max_iter", minimum=1)

    def prepare(self, signals: int) -> None:
        self.A.dictionary.expect(signals, len(self.A.svd.s) // 2, np.float32)

    def run(self, batch: Batch) -> Fit:
        A, count = self.A, len(batch)
        rank = len(A.svd.s)
        if 0 < rank < A.n:
            scores, probable, iterations = self._pass_messages(batch.Y)
            lean = lean_of(scores, self.k)
            wide = np.minimum(2 * probable + _SPARE, max(int(_WIDEST * rank), 1))
        else:  # no message to pass: the Newton step alone has all the information
            scores, iterations = np.ones((count, A.n), np.float32), np.ones(count, int)
            probable = wide = np.full(count, A.n)
            lean = None
        X, R = settle(A, batch, scores, wide, probable, self.k)
        fit = Fit.at_rest(
            X, R, iterations, lean=lean, is_unsuited=np.full(count, rank == A.n or A.is_coherent)
        )
        fit.ending[iterations == self.max_iter] = Ending.OUT_OF_STEPS
        return fit

    def _pass_messages(self, Y: Array) -> tuple[Array, Array, Array]:
        """For each signal, the least noisy r, how many of its entries are probably nonzero, and the steps."""
        basis, count, n = self.A.svd, len(Y), self.A.n
        Vt, gain = basis.Vt, n / len(basis.s)
        Z = Y @ basis.U / basis.s
        Z = (Z / np.maximum(norms(Z), 1e-300)[:, None] * np.sqrt(len(basis.s))).astype(np.float32)
        P, prior = np.zeros((count, n), np.float32), Prior.initial(np.ones((count, 1), np.float32), 1 / gain)
        scores, probable = np.zeros_like(P), np.zeros(count, int)
        iterations, idle = np.zeros(count, int), np.zeros(count, int)
        least, milestone = np.full(count, np.inf), np.full(count, np.inf)
        rows, has_restarted = np.arange(count), np.zeros(count, bool)
        for _ in range(self.max_iter):
            r, noise = observe(Z, P, Vt, _CLEAR / 10)
            x, membership, a, prior = denoise(r, noise, prior)
            P = next_message(P, r, x, a, self.damping)

            level = noise[:, 0]
            better, progress = level < least[rows], level < _PROGRESS * milestone[rows]
            scores[rows[better]], least[rows[better]] = r[better], level[better]
            probable[rows[better]] = np.sum(membership[better] > 0.5, axis=1)
            milestone[rows[progress]] = level[progress]
            idle[rows] = np.where(progress, 0, idle[rows] + 1)
            iterations[rows] += 1

            is_noise = idle[rows] == _AT_REST
            is_noise[is_noise] = (
                geometry_of(self.A).noise_odds(lean_of(scores[rows[is_noise]])) > SURELY_NOISE
            )

            # At rest on few atoms, the noise may be weak entries that a prior fitted to strong ones cannot
            # see. So start the prior again at the noise's own scale. Only a clear gain replaces the answer.
            again = (idle[rows] >= _AT_REST) & (gain * prior.rate[:, 0] < _FEW) & ~has_restarted[rows]
            for old, new in zip(prior, Prior.initial(noise[again] / (gain - 1), 1 / gain), strict=True):
                old[again] = new
            has_restarted[rows[again]], idle[rows[again]] = True, 0
            least[rows[again]] /= 2

            going = (level > _CLEAR) & (level < 1e3 * gain) & (idle[rows] < _PATIENCE) & ~is_noise
            rows, Z, P, prior = rows[going], Z[going], P[going], Prior(*(each[going] for each in prior))
            if not len(rows):
                break
        return scores, probable, iterations
