"""Instruments that are not stored as a matrix. Pass one as A to `solve` or `Solver`.

x and y keep their own shapes, such as those of an image, and further axes in front are a batch. `A @ x` gives
the y of an x. A SciPy or PyLops operator and a deepinv physics need no wrapping.
"""

from unrolled.operators._background import BACKGROUNDS, background_atoms  # noqa: F401
from unrolled.operators._footprints import Gram  # noqa: F401
from unrolled.operators._forms import FEW_ATOMS, Dense, Operator, Sparse, UnitDense, as_operator  # noqa: F401
from unrolled.operators._instruments import Convolution, Fourier, Linear, patterns_of  # noqa: F401

__all__ = ["Convolution", "Fourier", "Linear"]

for _public in (Convolution, Fourier, Linear):
    _public.__module__ = __name__  # so that pickles name no private module
