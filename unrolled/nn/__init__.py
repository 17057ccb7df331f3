"""The iterations as torch modules, exact or learnable.

To *unroll* an iteration is to make each of its first few steps a layer of a network, so that training can
choose each step's constants. Every network is a `Network`: `network(y)` returns x. By default all but
those of `fit` are the plain iteration and have no parameters. `learnable=True` makes the constants
parameters, which start at the same values.

- `NDRT`, `NDRTP`, `RHT` and `RHTP` keep the k largest entries in each layer. `NDRTLayer`, `NDRTPLayer`,
  `RHTLayer` and `RHTPLayer` are their single steps, for use inside a model of your own.
- `VAMP`, `LISTA` and `ALISTA` need no k, and `NNLAD` withstands outliers.
- `LearnedThresholding` and `RecurrentThresholding`, which `unrolled.fit` trains, learn what the signals look
  like. The second is for atoms that overlap their neighbours.
- `nnls` is nonnegative least squares with derivatives.

The first four and those two also take an operator, such as a convolution, without making it dense. On a dense
A, all work with `torch.compile`, `torch.export`, `torch.jit.trace` and `torch.onnx.export`. An A that is an
`nn.Parameter` is learned with the rest.

All but `VAMP` and the networks that `fit` builds also run in bfloat16 and float16, after
`.to(dtype)`. The path for devices other than the CPU has not been run on a GPU.
"""

from unrolled.nn.functional import nnls
from unrolled.nn.layers import NDRTLayer, NDRTPLayer, RHTLayer, RHTPLayer
from unrolled.nn.model_file import save
from unrolled.nn.network import Network, register
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.networks.lista import ALISTA, LISTA
from unrolled.nn.networks.nnlad import NNLAD
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.networks.thresholding import NDRT, NDRTP, RHT, RHTP
from unrolled.nn.networks.vamp import VAMP
from unrolled.nn.objectives import register_objective
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.nn.thresholds.contract import register_threshold
from unrolled.nn.thresholds.neighbours import NeighbourThreshold

__all__ = [
    "ALISTA",
    "LISTA",
    "NDRT",
    "NDRTP",
    "NNLAD",
    "RHT",
    "RHTP",
    "VAMP",
    "AtomThreshold",
    "LearnedThresholding",
    "NDRTLayer",
    "NDRTPLayer",
    "NeighbourThreshold",
    "Network",
    "RHTLayer",
    "RHTPLayer",
    "RecurrentThresholding",
    "nnls",
    "register",
    "register_objective",
    "register_threshold",
    "save",
]
