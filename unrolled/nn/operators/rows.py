"""An operator without some of its measurements, as measurement splitting needs."""

from torch import Tensor

from unrolled.core.arrays import Matrix, columns
from unrolled.core.layout import Layout
from unrolled.nn.operators.base import Implicit


class OnRows(Implicit):
    """The rows of `source` at which `kept` is true."""

    rows: Tensor

    def __init__(self, source: Implicit, kept: Tensor) -> None:
        super().__init__(Layout(source.shape[1:], (int(kept.sum()),), is_plain=True))
        self.source, self.like = source, source.like
        self.register_buffer("rows", kept.nonzero()[:, 0], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.source(x)[..., self.rows]

    def adjoint(self, residual: Tensor) -> Tensor:
        whole = residual.new_zeros(*residual.shape[:-1], self.source.shape[0])
        return self.source.adjoint(whole.index_copy(-1, self.rows, residual))

    @property
    def column_energies(self) -> Tensor:
        """Their mean over all choices of so many rows. The true ones would cost many products a step."""
        return self.source.column_energies * (self.shape[0] / self.source.shape[0])

    def as_matrix(self) -> Matrix:
        return columns(self.source.as_matrix().T, self.rows.cpu().numpy()).T
