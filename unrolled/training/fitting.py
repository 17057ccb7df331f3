"""`fit`: from a matrix and some signals to a trained network, in one call."""

import copy
import logging
import sys
from dataclasses import replace
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from unrolled.core.batch import axes_of
from unrolled.core.checks import as_choice, as_count, as_flag, as_real
from unrolled.core.errors import InputError
from unrolled.nn.functional import row_norms
from unrolled.nn.network import Network
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.objectives import OBJECTIVES, Measure, Objective
from unrolled.nn.operators.dense import SharedMatrix
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.nn.thresholds.neighbours import as_shape
from unrolled.training.assessment import Assessment
from unrolled.training.budget import default_settings
from unrolled.training.device import as_device
from unrolled.training.given import GivenSignals, GivenStreams, SignalReader
from unrolled.training.loader import LoaderStreams
from unrolled.training.loop import train_in_memory
from unrolled.training.module import ScheduleLearner
from unrolled.training.threshold_objective import ThresholdObjective

_FEWEST_ROWS = 4
_SETTLED = 0.1  # the network's tol. On digits it saves over half the layers, and costs under 0.1 dB.
_OWN_THRESHOLDS_RATE = 0.006  # for ordinary layers. The shipped thresholds scale their weights down instead.
_EVEN_COLUMNS = 2.0  # up to this ratio of norms, each atom's own size makes up for the difference


def fit(
    A: Any,
    y: Any = None,
    *,
    x: Any = None,
    shape: Any = None,
    threshold: torch.nn.Module | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    progress: bool = True,
    network: Network | None = None,
    objective: Measure | str | None = None,
    device: torch.device | str | None = None,
) -> Network:
    """Learn what your signals look like, so that `solve` recovers them from fewer measurements.

    It learns from measurements alone, from examples, or from pairs, and needs neither k nor the noise level.
    It writes no file. Ctrl-C returns the best network up to the last of about eight validations.

    Parameters
    ----------
    A : (m, n) array, tensor, data frame, sparse matrix or LinearOperator
        The matrix of y = A x + e, with 4 rows or more. It is held as a dense constant. To learn it too,
        pass a `network` that was built on an `nn.Parameter`.
    y : (signals, m) array, or DataLoader, optional
        Finite measurements, with or without noise. Give at least 40 signals, and better hundreds. A loader
        gives batches of y or of (y, x), one for each step, and is read again whenever it ends.
    x : (signals, n) array, or a stack of arrays of `shape`, optional
        Examples of the signals, none negative. Together with y, they are the signals that y measures.
    shape : int, or one to three of them, optional
        Lays x out as a line, an image or a volume of n entries, so that the network can look at each entry's
        neighbours. Without it, the network learns how often and how strongly each atom (column of A) occurs.
    threshold : torch.nn.Module, optional
        A threshold of your own, as `unrolled.nn.LearnedThresholding` describes. A copy is trained, with Adam
        at a rate of 0.006, for as many steps as the shipped threshold of that `shape`.
    seed : int
        The same seed repeats the run.
    max_steps : int, optional
        The number of steps. By default it follows from the size of A, for a minute or two on one core.
    progress : bool
        Show the training and the report on standard error. Otherwise only bad news appears, as a warning of
        the logger "unrolled".
    network : unrolled.nn.Network, optional
        A network with parameters, in place of a new `LearnedThresholding`. A copy is moved to A and trained,
        with Adam at a rate of 0.03. If its own A is a parameter, the copy's is learned too, and examples
        without y are measured anew at every step.
    objective : callable or str, optional
        Called as `objective(estimate, truth)` with two tensors of one signal a row. It returns one number, or
        one a signal, and less is better. Without x, the two are the predictions and the values of 6% of the
        measurements, which are hidden from the network. A string is an option of `trainer.objective`.
        Default: the mean error in dB.
    device : torch.device or str, optional
        Where to train, and to leave the network. Default: where `network` is, or else A. Devices other than
        the CPU are tested only in simulation.

    Returns
    -------
    Network
        For `solve(A, y, method=network)` and `unrolled.nn.save`. By default it is a `LearnedThresholding`,
        which serves any matrix with n columns, in any units.

    Notes
    -----
    **Did it help?** A fifth of the signals, at most 100, are held back. On those the network is compared with
    itself untrained and with plain `solve`: by the error in x if there are examples, and otherwise by how
    well each predicts 4% of the measurements, which are hidden from it. Learning *helped* if the network
    gains more than 1 dB on both, and a t-test puts the chance of luck below 1%. `network.metadata["report"]`
    holds "helped" (None after Ctrl-C), a "summary" in words, and the figures.

    **Limits.** If the entries of x are independent there is nothing to learn, and plain `solve` is better.
    Measurements alone teach only what A sees somewhere, so give examples if A is a blur. `solve` never calls
    a network's answer converged if it has more than m - 4 nonzeros and A is wide.

    Examples
    --------
    Each signal is one run of 4 entries. To learn in earnest, give hundreds and leave out `max_steps`.

    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((12, 24))
    >>> X = np.eye(6).repeat(4, axis=1)[rng.integers(6, size=10)]
    >>> network = unrolled.fit(A, X @ A.T, shape=24, max_steps=2, progress=False)
    >>> unrolled.solve(A, A @ X[0], method=network).x.shape
    (24,)
    """
    seed, progress = as_count(seed, "seed"), as_flag(progress, "progress")
    max_steps = None if max_steps is None else as_count(max_steps, "max_steps", minimum=1)
    matrix = _as_matrix(A, network, device)
    shape = None if shape is None else as_shape(shape, matrix.shape[1])
    if network is not None and threshold is not None:
        raise InputError("threshold is for a new network, but network was given too. Leave one out.")
    reader = SignalReader(as_real(matrix.A, "A"), axes_of(A), shape)
    layout = shape or getattr(getattr(network, "threshold", None), "shape", None)

    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)  # for a loader or a threshold that draws numbers
        streams = _streams(y, x, reader, layout, max_steps, seed)
        settings, held_back = streams.settings, streams.held_back
        settings.dtype = "float64" if matrix.A.dtype == torch.float64 else "float32"
        untrained = (
            _untrained(matrix, shape, threshold, held_back) if network is None else _moved(network, matrix)
        )
        if not isinstance(getattr(untrained, "threshold", None), AtomThreshold | None):
            settings.learning_rate = _OWN_THRESHOLDS_RATE
        network, remeasures = copy.deepcopy(untrained).train(), y is None and untrained.A.requires_grad
        network.matrix.inherit(untrained.matrix)
        goal = _as_objective(objective, network, supervised=held_back.X is not None)
        record = train_in_memory(
            ScheduleLearner(network, settings, seed, goal, remeasures), streams, progress
        )
    network.eval().zero_grad()
    report = _unassessed(record)
    try:
        if not record["interrupted"]:
            report = Assessment.of(
                held_back, network, untrained, streams.trained_on, seed, remeasures
            ).report()
    except KeyboardInterrupt:
        record["interrupted"] = True
    network.metadata = {"training": record, "report": report}
    if progress:
        print(report["summary"], file=sys.stderr)
    elif not report["helped"]:
        logging.getLogger("unrolled").warning(report["summary"])
    return network


def _as_matrix(A: Any, network: Network | None, device: Any) -> SharedMatrix:
    """A as a constant on the device, in the network's dtype if there is one."""
    if not isinstance(network, Network | None):
        raise InputError(f"network is a {type(network).__name__}, but must be an unrolled.nn.Network.")
    if getattr(A, "requires_grad", False) and not (network is not None and network.A.requires_grad):
        logging.getLogger("unrolled").warning("fit keeps A fixed. To learn it, pass a network built on it.")
    matrix = SharedMatrix(A.detach() if isinstance(A, torch.Tensor) else A)
    if len(matrix.A) < _FEWEST_ROWS or not matrix.A.any():
        fault = f"has {len(matrix.A)} rows" if matrix.A.any() else "is all zero"
        raise InputError(
            f"A {fault}, but learning needs at least {_FEWEST_ROWS} real measurements. Use solve."
        )
    like = matrix.A if network is None else network.A
    return matrix.to(like.device if device is None else as_device(device, like.dtype), like.dtype)


def _streams(
    y: Any, x: Any, reader: SignalReader, layout: tuple[int, ...] | None, max_steps: int | None, seed: int
) -> GivenStreams | LoaderStreams:
    m, n = reader.A.shape
    settings = default_settings(m, n, layout, max_steps)
    is_stray = isinstance(x, DataLoader | Dataset) or isinstance(y, Dataset)
    if is_stray or (isinstance(y, DataLoader) and x is not None):
        raise InputError("A data set goes in one DataLoader of y or of (y, x), as fit(A, loader).")
    if not isinstance(y, DataLoader):
        return GivenStreams(reader.read(y, x), settings, seed)
    streams = LoaderStreams(y, reader, settings, seed)
    paced = default_settings(m, n, layout, max_steps, streams.batch_size)
    streams.settings = replace(settings, max_steps=paced.max_steps, validate_every=paced.validate_every)
    return streams


def _moved(network: Network, matrix: SharedMatrix) -> Network:
    """A copy of the user's network on this matrix. It learns what the original does, A included."""
    own = network.A.detach().to(matrix.A)
    is_borrowed = any(each.requires_grad for each in network.matrix.buffers())  # from a graph of the user's
    if own.equal(matrix.A) and not is_borrowed:
        moved = copy.deepcopy(network).to(own.device)
    else:
        A = torch.nn.Parameter(matrix.A) if network.A.requires_grad else matrix
        moved = network.bind(A).to(own.device)
        frozen = {name for name, each in network.named_parameters() if not each.requires_grad}
        for name, parameter in moved.named_parameters():
            parameter.requires_grad_(name not in frozen)
    if not any(each.requires_grad for each in moved.parameters()):
        raise InputError("network has no parameters to train. Build it with learnable=True.")
    return moved.eval()


def _as_objective(objective: Any, network: Network, supervised: bool) -> Objective:
    if objective is None:
        kind = ThresholdObjective if isinstance(network, LearnedThresholding) else Objective
        return kind(supervised=supervised)
    measure = objective if callable(objective) else OBJECTIVES[as_choice(objective, "objective", OBJECTIVES)]
    return Objective(measure, supervised)


def _untrained(
    matrix: SharedMatrix, shape: Any, threshold: Any, signals: GivenSignals
) -> LearnedThresholding:
    """Uneven columns leave open whether x is of one size, or x times their norms. The signals decide."""

    def build(unit_columns: bool) -> LearnedThresholding:
        part = {"shape": shape} if threshold is None else {"threshold": copy.deepcopy(threshold)}
        return LearnedThresholding(
            matrix, **part, unit_columns=unit_columns, search_dtype="float32", tol=_SETTLED
        ).eval()

    @torch.no_grad()
    def error(network: LearnedThresholding) -> float:
        batch, generator = signals.batch("float64"), torch.Generator().manual_seed(0)
        errors = ThresholdObjective(supervised=False).errors(network, *batch, generator)
        return errors.mean().nan_to_num(torch.inf).item()

    norms = row_norms(matrix.A.T)
    if norms.max() <= _EVEN_COLUMNS * norms[norms > 0].min():
        return build(False)
    return min(build(False), build(True), key=error)


def _unassessed(record: dict[str, Any]) -> dict[str, Any]:
    summary = (
        f"Interrupted. The network has the weights of step {record['best_step']}, the best up to the last "
        "validation, and was not compared with plain solve."
    )
    return {"helped": None, "summary": summary}
