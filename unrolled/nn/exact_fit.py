"""NDRTP's pursuit after a learned threshold: NNLS on the likeliest atoms, kept only where it fits exactly."""

import torch
from torch import Tensor

from unrolled.core.verdict import widest_checked_fit
from unrolled.nn.capture import on_rows
from unrolled.nn.derivatives import change, is_watched
from unrolled.nn.functional import pursue, row_norms, row_scales
from unrolled.nn.newton import NewtonFrame
from unrolled.nn.operators.dense import SharedMatrix

_EXACT = 1e-5  # of the readings, which amplify the rounding in y
_FIRST_MARGIN = 8


class ExactFit:
    """Tries to fit each row of y exactly on its best-scored atoms. `is_exact` says where `x` does.

    Spare atoms cost an exact fit nothing but time. So the first try takes a few more than the expected
    `sizes`, the second nearly as many as there are readings, and the third trades those that the second left
    at zero for the ones that its residual points to.
    """

    def __init__(self, matrix: SharedMatrix, frame: NewtonFrame, y: Tensor) -> None:
        self.matrix, self.frame, self.y = matrix, frame, y
        self.widest = widest_checked_fit(frame.rank)
        self.x = y.new_zeros(y.shape[0], matrix.shape[1])
        self.is_exact = y.new_zeros(y.shape[0], dtype=torch.bool)
        self.size = 1 / row_scales(y)
        readings = self._readings(y * self.size).detach()
        self.size, self.residual = self.size / row_scales(readings), readings / row_scales(readings)

    def try_narrow(self, scores: Tensor, sizes: Tensor, wanted: Tensor) -> None:
        self._retry(scores, self._narrow(sizes), wanted)

    def try_all(self, scores: Tensor, sizes: Tensor) -> None:
        widest, wanted = torch.full_like(sizes, self.widest), ~self.is_exact
        self.try_narrow(scores, sizes, wanted)
        self._retry(scores, widest, wanted & (self._narrow(sizes) < widest))
        descent = (self.residual @ self.frame.Vt.to(self.y)).relu() * scores
        self._retry(torch.where(self.x > 0, 2 + scores, descent / row_scales(descent)), widest, wanted)

    def cleaned(self) -> Tensor:
        """x without the dust on its spare atoms: the fit's own error, and rounding as A amplifies it."""
        rounding = torch.finfo(self.y.dtype).eps * self.frame.s.max() / self.frame.s.min()
        dust = (10 * (row_norms(self.residual) + rounding)).clamp(max=_EXACT)
        coefficients = self.x * self.frame.column_norms
        x = self.x * (coefficients > dust * row_norms(coefficients))
        if self.matrix.is_watched or is_watched(self.y):
            x = x + change(pursue(self.matrix, self.y, x, (x > 0).sum(dim=1) * self.is_exact))
        return x

    def _narrow(self, sizes: Tensor) -> Tensor:
        return (sizes + sizes // 4 + _FIRST_MARGIN).clamp(max=self.widest)

    def _readings(self, rows: Tensor) -> Tensor:
        """In y itself, a wrong fit could hide in A's weak directions."""
        return rows @ self.frame.U / self.frame.s

    def _retry(self, scores: Tensor, counts: Tensor, wanted: Tensor) -> None:
        def fit(y: Tensor, size: Tensor, scores: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
            x = pursue(self.matrix, y.detach(), scores, counts).detach()
            return x, self._readings((y - self.matrix(x)) * size).detach()

        rows = wanted & ~self.is_exact
        self.x, self.residual = on_rows(
            rows, fit, (self.y, self.size, scores, counts * rows), (self.x, self.residual)
        )
        self.is_exact = self.residual.norm(dim=1) <= _EXACT
