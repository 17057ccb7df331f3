"""References, `solve`, networks, SPGL1 and the oracle behind one interface, for comparisons and sweeps.

Nothing here imports torch or Numba until a contender needs them.
"""

import copy
import inspect
import pkgutil
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from unrolled.classic import REFERENCES
from unrolled.core.arrays import Matrix, dense_columns
from unrolled.core.checks import as_choice, as_count
from unrolled.core.errors import InputError, require
from unrolled.core.methods import METHODS
from unrolled.data import Signals
from unrolled.evaluation.measures import ORACLES, Estimate, true_support

if TYPE_CHECKING:
    from unrolled.nn.network import Network

# It takes signals, and options as keywords.
Runner: TypeAlias = Callable[..., Estimate]

# The ends of SPGL1 at which it has found a root, a basis pursuit or least-squares solution, or an optimum.
_SPGL1_SOLVED = (1, 2, 3, 4)


@dataclass
class Contender:
    """A method with its options, ready to be run on any matrix.

    Attributes
    ----------
    options
        Keyword arguments of the method.
    oracle
        The options that are taken from each signal's truth, each as a name in `ORACLES`.
    code
        The function or class behind it. Sent to another process, it brings its module, and so its record.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    oracle: dict[str, str] = field(default_factory=dict)
    code: Any = field(default=None, init=False)

    is_cold = False  # whether its next run would first have to load compiled code

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        """Find the method, and refuse what would fail in every run. `swept` names options given later."""

    def warm_up(self, A: Matrix, signals: Signals, **varying: Any) -> None:
        """Load compiled code now, since that is no part of a method's time."""
        if self.is_cold:
            self.bound_to(A)(signals.first(2), **varying)
            self.is_cold = False

    def bound_to(self, A: Matrix) -> Runner:
        """A function that solves signals measured by A, given any options that vary, and times itself."""
        solver = self._solver(A)

        def run(signals: Signals, **varying: Any) -> Estimate:
            count, seconds = len(signals.x), 0.0
            x, iterations, status = np.empty_like(signals.x), np.empty(count, int), np.empty(count, object)
            for told, rows in self._told_alike(A, signals).items():
                start = time.perf_counter()
                part = solver(signals.take(rows), **self.options | dict(told) | varying)
                seconds += time.perf_counter() - start
                x[rows], iterations[rows], status[rows] = part.x, part.iterations, part.status
            return Estimate(x, iterations, status, seconds)

        return run

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        """A function of signals and options, whose result has `x`, `iterations` and `status`."""
        raise NotImplementedError

    def _told_alike(self, A: Matrix, signals: Signals) -> dict[tuple[tuple[str, Any], ...], list[int]]:
        """The rows of the signals, by what they are told. Those of one group are solved in one call."""
        truths = {option: ORACLES[quantity](A, signals) for option, quantity in self.oracle.items()}
        groups: dict[Any, list[int]] = {}
        for row in range(len(signals.x)):
            told = tuple((option, values[row].item()) for option, values in truths.items())
            groups.setdefault(told, []).append(row)
        return groups

    def _check_options(self, key: str, swept: Collection[str], known: Collection[str]) -> None:
        for option in (*self.options, *self.oracle, *swept):
            as_choice(option, f"An option of {key}", known)

    def _tell_what_is_needed(self, needed: Collection[str], key: str, swept: Collection[str]) -> None:
        norm = METHODS[self.name].norm(self.options)
        truths = {"k": "k", "noise": "noise_l1" if norm == 1 else "noise_l2", "radius": "signal_l1"}
        for option in sorted({*needed} - {*self.options, *self.oracle, *swept}):
            if option not in truths:
                raise InputError(f"{key}: {self.name} needs {option}. Give it among a sweep's options.")
            self.oracle = self.oracle | {option: truths[option]}


class Classic(Contender):
    """A reference solver, run to its own stop. It is told the k, noise or radius that it needs."""

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        method = METHODS[as_choice(self.name, f"{key}.classic", REFERENCES)]
        self.code = method.reference
        self._check_options(key, swept, method.arguments)
        self._tell_what_is_needed({*method.required, *method.arguments.keys() & {"k"}}, key, swept)

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        return lambda signals, **options: self.code(A, signals.y, **options)


class Compiled(Contender):
    """A reference as a compiled loop. It makes every iteration, as the reference does with tol=0."""

    is_cold = True

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        loops = {name: method.compiled for name, method in METHODS.items() if method.compiled}
        self.code = pkgutil.resolve_name(loops[as_choice(self.name, f"{key}.compiled", loops)])
        taken, arguments = inspect.signature(self.code).parameters, METHODS[self.name].arguments
        defaults = {name: each.default for name, each in arguments.items() if name in taken}
        self._check_options(key, swept, defaults)
        self.options = defaults | self.options

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        def solve(signals: Signals, **options: Any) -> Estimate:
            x = [self.code(A, y, **options) for y in signals.y]
            return Estimate(np.array(x), options["max_iter"], "max_iter")

        return solve


class Solve(Contender):
    """A method of `unrolled.solve`, which chooses its own parameters. It is told k unless that is None."""

    is_cold = True

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        from unrolled.solvers.registry import named_method

        method = named_method(self.name, f"{key}.solve")
        self.code = method.fast or method.reference
        self._tell_what_is_needed({"k", *method.required}, key, swept)

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        from unrolled.solvers.solver import Solver

        solvers: dict[str, Solver] = {}  # signals with one k share a set-up, and the first pays for it

        def solve(signals: Signals, noise: Any = None, threads: int | None = 1, **options: Any) -> Any:
            if (key := repr(options)) not in solvers:
                solvers[key] = Solver(A, method=self.name, threads=threads, **options)
            return solvers[key].solve(signals.y, noise=noise)

        return solve


@dataclass
class Model(Contender):
    """A network, told each signal's k. Without `network`, the name is the file that holds it."""

    network: Any = None

    is_cold = True

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        from unrolled.nn.model_file import load

        self.network = load(self.name)
        self.code = type(self.network)
        as_count(self.options.get("depth", self.network.depth), f"{key}.options.depth", 1)
        self._check_options(key, swept, ["depth"])

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        network = network_on(self.network, A)

        def solve(signals: Signals, depth: int = network.depth) -> Estimate:
            return Estimate(network(signals.y, signals.k, depth).cpu().double().numpy(), depth, "")

        return solve


class Spgl1(Contender):
    """Van den Berg and Friedlander's SPGL1, in its form bp, bpdn or lasso."""

    def prepare(self, key: str, swept: Collection[str] = ()) -> None:
        form = as_choice(self.name, f"{key}.spgl1", ("bp", "bpdn", "lasso"))
        self.code = getattr(require("spgl1", "bench"), f"spg_{form}")

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        def solve(signals: Signals, **options: Any) -> Estimate:
            x, _, _, infos = zip(*(self.code(A, y, **options) for y in signals.y), strict=True)
            status = ["converged" if info["stat"] in _SPGL1_SOLVED else "stalled" for info in infos]
            return Estimate(np.array(x), [info["niters"] for info in infos], status)

        return solve


class Oracle(Contender):
    """Least squares on the true support: what knowing the support would be worth."""

    def _solver(self, A: Matrix) -> Callable[..., Any]:
        def solve(signals: Signals) -> Estimate:
            estimate = np.zeros_like(signals.x)
            for x, y, support in zip(estimate, signals.y, true_support(signals), strict=True):
                x[support] = np.linalg.lstsq(dense_columns(A, np.flatnonzero(support)), y)[0]
            return Estimate(estimate, 1, "")

        return solve


#: By the key that asks for one in ``sweep.methods``.
KINDS: Mapping[str, type[Contender]] = {
    "classic": Classic,
    "compiled": Compiled,
    "solve": Solve,
    "model": Model,
    "spgl1": Spgl1,
}


def network_on(network: "Network", A: Matrix) -> "Network":
    """The network's weights, frozen, on the matrix A. The network itself is left as it is."""
    from unrolled.nn.operators.conversion import as_torch_operator

    own = network.matrix
    other = as_torch_operator(A, needs_entries=network.needs_entries).to(own.like)
    if own.is_dense and other.is_dense and other.shape == own.shape and other.A.allclose(own.A, atol=0):
        # The copy shares the matrix, so that what is derived from it is computed once.
        # An A that is learned is copied too, or it would be frozen with the rest.
        bound = copy.deepcopy(network, {} if own.A.requires_grad else {id(own): own})
    elif network.transferable:
        bound = network.bind(other)
    else:
        raise InputError(
            f"{network.name} serves only the matrix it was trained on, and this is another. "
            "Keep the seed and the matrix settings of its run, or train it again."
        )
    return bound.eval().requires_grad_(False)
