"""What every unrolled network has in common."""

import copy
from collections.abc import Iterator
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.core.checks import as_choice, as_count
from unrolled.core.errors import InputError
from unrolled.core.methods import LOSSES, add_form
from unrolled.nn.capture import is_for_onnx
from unrolled.nn.for_onnx import Substitutes
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.conversion import as_torch_operator

# Matrices from one ensemble differ a little in norm. Only a larger difference is a change of units.
_SAME_UNITS = (0.8, 1.25)

T = TypeVar("T")
N = TypeVar("N", bound="type[Network]")


class Network(nn.Module):
    """A stack of iterations on one matrix: the base class of every network, and of your own.

    A subclass sets `name` and fills `layers` with one module an iteration. It overrides `_run(y, k, layers)`
    to yield each layer's estimate for a batch y. Its constructor takes A, k and plain keyword arguments, and
    hands all of them on. With `register`, it can then be trained, saved and loaded like any other.

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        The matrix of y = A x + e. It sets the dtype and device. An `nn.Parameter` is kept and gets its
        gradient, and anything else is a constant.
    k : int or None
        The most nonzeros x may have.
    depth : int
        The number of layers.
    **arguments
        The subclass's other arguments, which a model file stores.

    Attributes
    ----------
    name : str
        The name under which the network is registered and stored.
    citation : str
        Whose method it is.
    gradient_free : bool
        Whether the parameters only choose the atoms, so that training must perturb them for want of a
        gradient.
    loss : str
        The norm of the residual that the iteration lowers, "l2" or "l1".
    transferable : bool
        Whether the weights mean anything on another matrix.
    needs_entries : bool
        Whether A must be a dense matrix. If not, an operator or a large sparse A stays as it is.
    matrix : torch.nn.Module
        A as an operator on rows: `matrix(x)`, `matrix.adjoint(r)`, `matrix.newton(r, eps)` for
        (A'A + eps I)^-1 A' r, `matrix.squared_norm` and `matrix.shape`. All follow an A that is learned.
    layers : torch.nn.ModuleList
        One module an iteration, or one that all share.
    arguments : dict
        The plain arguments that rebuild it, after A and k.
    metadata : dict
        Plain data that is saved with it, such as the report of `unrolled.fit`.

    Examples
    --------
    >>> class Descent(unrolled.nn.Network):
    ...     name = "descent"
    ...
    ...     def __init__(self, A, k=None, *, depth=20):
    ...         super().__init__(A, k, depth)
    ...         self.layers.extend(torch.nn.ReLU() for _ in range(depth))
    ...
    ...     def _run(self, y, k, layers):
    ...         x = y.new_zeros(y.shape[0], self.matrix.shape[1])
    ...         for layer in layers:
    ...             x = layer(x + 0.5 * self.matrix.adjoint(y - self.matrix(x)))
    ...             yield x
    >>> Descent(torch.eye(2))([3.0, -1.0])
    tensor([3.0000, 0.0000])
    """

    name: ClassVar[str]
    citation: ClassVar[str] = ""
    gradient_free: ClassVar[bool] = False
    has_stepsize_rules: ClassVar[bool] = False
    loss: ClassVar[str] = "l2"
    transferable: ClassVar[bool] = True
    needs_entries: ClassVar[bool] = True

    def __init__(self, A: Any, k: int | None, depth: int, **arguments: Any) -> None:
        super().__init__()
        self.matrix: Any = as_torch_operator(A, needs_entries=self.needs_entries)
        self.k = None if k is None else as_count(k, "k")
        if self.k is not None and self.matrix.is_sized:
            self.k = min(self.k, self.matrix.shape[1])
        self.depth = as_count(depth, "depth", minimum=1)
        self.arguments = {name: _plain(value) for name, value in {"depth": self.depth, **arguments}.items()}
        self.metadata: dict[str, Any] = {}
        self.layers = nn.ModuleList()

    @property
    def A(self) -> Tensor:
        """The matrix, as an (m, n) tensor."""
        return self.matrix.A

    def forward(self, y: Any, k: Any = None, depth: int | None = None) -> Tensor:
        """Estimate x from y. Call it as `network(y)`.

        Parameters
        ----------
        y : (m,) or (batch, m) array or tensor
            The measurements, with one signal a row. For an operator, y and x have its shapes.
        k : int or (batch,) array, optional
            The most nonzeros, in place of the network's own: one number, or one a signal.
        depth : int, optional
            Run this many layers. Past its own depth a network repeats the second half of its layers, which
            need not converge unless it was trained for that.

        Returns
        -------
        Tensor
            x, of shape (n,) or (batch, n), in A's dtype and on its device.
        """
        if not is_for_onnx():
            return self.matrix.capturable(last)(self._outputs(y, k, depth))
        with Substitutes():
            return self.matrix.capturable(last)(self._outputs(y, k, depth))

    def trainable_estimate(self, y: Any, k: Any = None, depth: int | None = None) -> Tensor:
        """The estimate whose error training lowers. It is the output, unless a last step has no gradient."""
        return self(y, k, depth)

    def training_estimates(self, y: Any, k: Any, depth: int | None, generator: torch.Generator) -> Tensor:
        """What one step of training scores: that estimate, or a stack of several that `generator` picks."""
        return self.trainable_estimate(y, k, depth)

    def stored_arguments(self) -> dict[str, Any]:
        """The arguments as a model file holds them."""
        return self.arguments

    def iterates(self, y: Any, k: Any = None, depth: int | None = None) -> Tensor:
        """Estimate x from y, and keep the estimate of every layer.

        Parameters
        ----------
        y : (m,) or (batch, m) array or tensor
            The measurements, with one signal a row.
        k, depth : optional
            As in `forward`.

        Returns
        -------
        Tensor
            Of shape (depth, n) or (depth, batch, n).
        """
        return self.matrix.capturable(_stacked)(self._outputs(y, k, depth))

    def _outputs(self, y: Any, k: Any, depth: int | None) -> Iterator[Tensor]:
        network = self._sized_for(y)
        matrix, k = network.matrix, self.k if k is None else k
        batch, shape = matrix.batch_of(y)
        bounds = None if k is None else matrix.bounds(k, batch.shape[0])
        for x in network._run(batch, bounds, network._unrolled(depth)):
            yield x if shape is None else x.reshape(shape)

    def _sized_for(self, y: Any) -> Self:
        matrix = self.matrix.sized_for(y)
        return self if matrix is self.matrix else on_matrix(self, matrix)

    def _unrolled(self, depth: int | None = None) -> list[Any]:
        """The layer that serves each iteration."""
        depth = self.depth if depth is None else as_count(depth, "depth", minimum=1)
        return [self.layers[_layer_index(t, len(self.layers))] for t in range(depth)]

    def _run(self, y: Tensor, k: Tensor | None, layers: list[Any]) -> Iterator[Tensor]:
        """Yield the estimate after each of `layers`, for a batch y with one bound k a signal."""
        raise NotImplementedError

    def schedule(self) -> dict[str, list[float]]:
        """The constants of the iteration, learned or not.

        Returns
        -------
        dict
            For the name of each constant, a list of its value in each layer.
        """
        rows = [_constants(layer) for layer in self._unrolled()]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def bind(self, A: Any) -> Self:
        """Move the network to another matrix.

        Parameters
        ----------
        A : (m, n) array, tensor or operator
            It may differ in size and in units. Keep the ratio m / n about the same.

        Returns
        -------
        Network
            A copy with the same constants, adapted to the units of A.
        """
        bound = type(self)(A, self.k, **self.arguments)
        bound.load_state_dict(bound.state_dict() | weights_of(self))
        bound.metadata = self.metadata
        bound.matrix.inherit(self.matrix)
        ratio = _column_energy(bound.matrix) / _column_energy(self.matrix)
        if not _SAME_UNITS[0] < ratio < _SAME_UNITS[1]:
            bound._rescale(ratio)
        return bound.train(self.training)

    def _rescale(self, energy_ratio: float) -> None:
        """Adapt to a matrix with this ratio of squared column norms, if the weights have units."""

    def _constrain(self) -> None:
        """After a step of training, move the parameters back into the range where they make sense."""


def register(network_type: N) -> N:
    """Let training runs, sweeps and `unrolled.load` find a network of your own by its `name`.

    A model file holds only that name, so opening one never imports or runs anything. The name becomes an
    option of the config group `model`, whose keys and defaults are those of the constructor. An argument
    named `learnable` there starts as true.

    Parameters
    ----------
    network_type : type
        A subclass of `Network`, whose `name` is an identifier that no other network has. Worker processes
        import it again, so for them it must stand at the top level of a file.

    Returns
    -------
    type
        The same class, so that this serves as a decorator.

    Examples
    --------
    >>> @unrolled.nn.register
    ... class Mine(unrolled.nn.NDRT):
    ...     name = "mine"
    >>> unrolled.nn.save(Mine(torch.eye(3), k=1), "mine.pt")
    >>> unrolled.load("mine.pt").name
    'mine'
    """
    if not (isinstance(network_type, type) and issubclass(network_type, Network)):
        raise InputError(f"register was given {network_type!r}, but needs a subclass of unrolled.nn.Network.")
    if not isinstance(name := getattr(network_type, "name", None), str) or not name.isidentifier():
        raise InputError(f"{network_type.__name__} needs a class attribute such as name = 'my_network'.")
    add_form(
        "network",
        network_type,
        name,
        network_type.citation,
        loss=as_choice(network_type.loss, "loss", LOSSES),
    )
    return network_type


def last(estimates: Iterator[T]) -> T:
    """The final item, without keeping the others."""
    for estimate in estimates:  # noqa: B007
        pass
    return estimate


def _stacked(estimates: Iterator[Tensor]) -> Tensor:
    return torch.stack(list(estimates))


def weights_of(network: Network) -> dict[str, Tensor]:
    """The network's `state_dict` without a learned A."""
    return {name: value for name, value in network.state_dict().items() if not name.startswith("matrix.")}


def on_matrix(network: Any, A: Any) -> Any:
    """The network on another A in the same units. Unlike `bind`, this shares the very same weights."""
    shared = {id(each): each for each in (*network.parameters(), *network.buffers(), network.metadata)}
    return copy.deepcopy(network, shared | {id(network.matrix): as_torch_operator(A)})


def _constants(layer: Any) -> dict[str, float]:
    """What a layer's own `schedule` says, or else its parameters that are single numbers."""
    if hasattr(layer, "schedule"):
        return layer.schedule()
    return {name: value.item() for name, value in layer.named_parameters() if value.numel() == 1}


def _layer_index(t: int, depth: int) -> int:
    """The layer that serves iteration t. The first half of a schedule is tuned to a cold start."""
    return t if t < depth else depth // 2 + (t - depth) % (depth - depth // 2)


def _column_energy(matrix: TorchOperator) -> float:
    if not matrix.is_dense:
        return matrix.spectrum.column_energy
    return matrix.A.detach().cpu().double().square().sum(dim=0).mean().item() or 1.0


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    return [_plain(each) for each in value] if isinstance(value, list | tuple | set) else value


def check_full_precision(network: Network, *dtypes: torch.dtype) -> None:
    """Refuse 16 bits for a network that tracks its own noise level, which their rounding would swamp."""
    if (dtype := min(dtypes, key=lambda each: each.itemsize)).itemsize < 4:
        name = type(network).__name__
        raise InputError(f"This {name} is in {dtype}, but needs float32 or float64. Call .float() on it.")
