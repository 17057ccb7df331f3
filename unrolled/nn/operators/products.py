"""A sparse matrix, or any A that is known by its products, which run in NumPy."""

from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from unrolled.core.arrays import Matrix, times
from unrolled.core.errors import InputError
from unrolled.core.layout import Layout
from unrolled.core.spectrum import Spectrum
from unrolled.nn.operators.base import Implicit, described_layout


class Products(Implicit):
    """`matrix` is None in a network from a file, which cannot hold the functions of an operator.

    Its `spectrum` is stored in their place, since `bind` must know the units that the network was made for.
    """

    spectrum: Spectrum

    def __init__(self, matrix: Matrix | None, layout: Layout, spectrum: Spectrum | None = None) -> None:
        super().__init__(layout)
        self.matrix = matrix
        if spectrum is not None:
            self.spectrum = spectrum

    def forward(self, x: Tensor) -> Tensor:
        return _Product.apply(x, self, False)

    def adjoint(self, residual: Tensor) -> Tensor:
        return _Product.apply(residual, self, True)

    def as_matrix(self) -> Matrix:
        if self.matrix is None:
            raise InputError(
                "This network was saved on an operator that is given by functions, and a model file holds no "
                "code. Pass the operator again, as in unrolled.load(path, A) or solve(A, y, method=path)."
            )
        return self.matrix

    def described(self) -> dict[str, Any]:
        description = {"form": "products", "layout": described_layout(self.layout)}
        if not sparse.issparse(self.matrix):
            spectrum = self.spectrum
            return description | {"spectrum": [torch.tensor(spectrum.squares), torch.tensor(spectrum.counts)]}
        entries = sparse.csc_array(self.matrix)
        return description | {
            "entries": [torch.tensor(each) for each in (entries.data, entries.indices, entries.indptr)]
        }

    def apply_to(self, rows: Tensor, transposed: bool) -> Tensor:
        matrix, values = self.as_matrix(), rows.detach().reshape(-1, rows.shape[-1]).cpu()
        if sparse.issparse(matrix):  # by rows and in the batch's own precision, it is several times faster
            dtype = values.numpy().dtype
            matrix = self.derived(
                (transposed, dtype), lambda: sparse.csr_array(matrix.T if transposed else matrix, dtype=dtype)
            )
            out = (matrix @ values.T.contiguous().numpy()).T
        else:
            out = times(matrix.T if transposed else matrix, values.double().numpy())
        return torch.from_numpy(out).to(rows).contiguous().reshape(*rows.shape[:-1], -1)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"spectrum": self.spectrum}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Products":
        """The user's operator is a constant, and need not be one that can be copied."""
        return Products(self.matrix, self.layout, self.spectrum).to(self.like)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, operator: Products, transposed: bool) -> Tensor:
        context.operator, context.transposed = operator, transposed
        return operator.apply_to(rows, transposed)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, context.operator, not context.transposed), None, None
