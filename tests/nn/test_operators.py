"""The forms of A for torch, against dense linear algebra."""

import numpy as np
import pytest
import torch
from scipy import sparse

from unrolled.core.layout import flattened
from unrolled.nn.operators.conversion import as_torch_operator, from_description
from unrolled.nn.operators.products import Products
from unrolled.operators import Convolution, Fourier, Linear

RNG = np.random.default_rng(0)
MATRIX = RNG.standard_normal((12, 20))
INSTRUMENTS = {
    "causal": (Convolution(0.8 ** np.arange(9), centre=0), (30,)),
    "finer": (Convolution(RNG.random((7, 5)), centre=(1, 3), upsample=2), (6, 7)),
    "volume": (Convolution(RNG.random((3, 2, 3))), (4, 3, 5)),
    "complex": (Convolution(RNG.random(5) + 1j * RNG.random(5), upsample=2), (11,)),
    "fourier": (Fourier(RNG.random((6, 5)) < 0.4), None),
    "sparse": (sparse.random_array((15, 25), density=0.3, rng=RNG), None),
    "linear": (
        Linear(lambda x: x.reshape(-1, 20) @ MATRIX.T, lambda y: (y @ MATRIX).reshape(-1, 4, 5), (4, 5), 12),
        None,
    ),
}


@pytest.fixture(params=INSTRUMENTS)
def forms(request):
    A, grid = INSTRUMENTS[request.param]
    matrix, layout = flattened(A, grid)
    is_general = request.param in ("sparse", "linear")
    operator = Products(matrix, layout) if is_general else as_torch_operator(A, grid and np.zeros(grid))
    return operator, torch.tensor(matrix @ np.eye(matrix.shape[1]))


def test_products_and_newton_step_are_those_of_the_matrix(forms):
    operator, A = forms
    x, r = (torch.tensor(RNG.standard_normal((3, size))) for size in A.shape[::-1])
    torch.testing.assert_close(operator(x), x @ A.T)
    torch.testing.assert_close(operator.adjoint(r), r @ A)
    step = torch.linalg.solve(A.T @ A + 0.05 * torch.eye(A.shape[1], dtype=A.dtype), A.T @ r.T).T
    torch.testing.assert_close(operator.newton(r, 0.05), step, rtol=1e-9, atol=1e-9)


def test_newton_step_has_the_derivatives_of_finite_differences(forms):
    operator, A = forms
    r = torch.tensor(RNG.standard_normal((2, len(A))), requires_grad=True)
    eps = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(operator.newton, (r, eps), fast_mode=True)


def test_description_rebuilds_all_but_functions(forms):
    operator, A = forms
    rebuilt = from_description(operator.described())
    if isinstance(rebuilt, Products) and rebuilt.matrix is None:
        with pytest.raises(ValueError, match="Pass the operator again"):
            rebuilt(A[:1])
    else:
        torch.testing.assert_close(rebuilt.A, A)
