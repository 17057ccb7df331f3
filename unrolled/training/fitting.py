"""`fit`: from A and some signals to a trained network, in one call."""

import copy
import logging
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unrolled.core.checks import as_choice, as_count, as_flag, as_real
from unrolled.core.errors import InputError, option
from unrolled.losses import LOSSES
from unrolled.nn.network import Network
from unrolled.nn.networks.estimator import Estimator, as_background
from unrolled.nn.objectives import OBJECTIVES, Measure
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.thresholds.neighbours import NeighbourThreshold
from unrolled.training import budget
from unrolled.training.assessment import Trial
from unrolled.training.choice import learn_groups, untrained
from unrolled.training.course import Course, Lesson
from unrolled.training.given import GivenSignals
from unrolled.training.loop import train_in_memory
from unrolled.training.module import ScheduleLearner
from unrolled.training.simulation import Simulation
from unrolled.training.sources import Given
from unrolled.training.task import Task

_WORTH_A_SIZE_DB = 0.2  # what weights by position must gain, since they tie a network to one size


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
    loss: str | None = None,
    background: Any = None,
    snr_db: float | None = None,
) -> Network:
    """Learn what your signals look like, so that `solve` recovers them better, or from fewer measurements.

    It learns from measurements alone, from examples, or from pairs, and needs neither k nor the noise level.
    It writes no file. Ctrl-C returns the best network up to the last validation.

    Parameters
    ----------
    A : any A of `solve`
        A matrix with 4 rows or more, or an operator, of any size and perhaps complex. It is held constant. To
        learn a matrix too, pass a `network` that was built on an `nn.Parameter`.
    y : array of signals, or DataLoader, optional
        Finite measurements, with or without noise. Give at least 40 signals, and better hundreds. For a
        `Convolution`, one long signal will do, or a list of signals of different sizes. A loader gives
        batches of y or of (y, x), one for each step, and is read again whenever it ends.
    x : array of signals, optional
        Examples, none negative, each flat or in its own shape. Together with y, they are the signals that y
        measures. Without y, they are measured with noise: see `snr_db`.
    shape : int, or one to three of them, optional
        Lays x out as a line, an image or a volume of n entries, so that the network can look at each entry's
        neighbours. Default: that of an operator. Without any, the network learns how often and how strongly
        each atom (column of A) occurs, and which occur together.
    threshold : torch.nn.Module, optional
        A threshold of your own, as `unrolled.nn.LearnedThresholding` describes. A copy is trained, with Adam
        at a rate of 0.006, for as many steps as the shipped threshold of that `shape`.
    seed : int
        The same seed repeats the run.
    max_steps : int, optional
        The number of steps. By default it follows from the size of A, for up to four minutes on one core. A
        rehearsal on simulations or on the bare examples takes no more steps than this.
    progress : bool
        Show the training and the report on standard error. Otherwise only bad news appears, as a warning of
        the logger "unrolled".
    network : unrolled.nn.Network, optional
        A network with parameters, in place of a new one. A copy is moved to A and trained,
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
    loss : str, optional
        The kind of noise, as in `solve`. Default: "l2", or that of `network`.
    background : number, array, "constant" or "smooth", optional
        As in `solve`. The network remembers it and the loss, and `solve` takes both as its defaults. A known
        background that differs by signal must be given to `solve` again.
    snr_db : float, optional
        The noise to give examples that come without y, or inf for none. Default: from 20 to 50 dB, and for
        some none.

    Returns
    -------
    Network
        For `solve(A, y, method=network)` and `unrolled.nn.save`. By default it is a `RecurrentThresholding`
        where atoms overlap their neighbours, and otherwise a `LearnedThresholding`.

    Notes
    -----
    **Did it help?** A fifth of the signals, at most 100, are held back. On those the network is compared with
    itself untrained, with an answer of zero, and with `solve` at its best: by the error in x if there are
    examples, and otherwise by how well each predicts 4% of the measurements, which are hidden from it.
    Learning *helped* if the network gains more than 1 dB on all three, and a t-test puts the chance of luck
    below 1%. `network.metadata["report"]` holds "helped", a "summary" in words, and the figures. "helped" is
    None after Ctrl-C, and where measurements alone cannot tell, as under a blur.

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
    if not (objective is None or callable(objective)):
        objective = OBJECTIVES[as_choice(objective, "objective", OBJECTIVES)]
    loss, background = _noise_model(network, threshold, loss, background)
    kind = background if isinstance(background, str) else None
    given = Given(y, x, None if kind else background)

    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)  # for a loader or a threshold that draws numbers
        task = given.task(A, shape, network, device, LOSSES[loss], kind, _as_snr(snr_db, y, loss))
        held_back = budget.default_settings(budget.pace_of(task, network), 1).validation_signals
        source = given.source(task, held_back, seed)
        start = untrained(task, source, threshold) if network is None else _moved(network, task)
        trained = copy.deepcopy(start)
        trained.matrix.inherit(start.matrix)
        if network is None and threshold is None:
            learn_groups(task, trained, source)
        first_matrix = start.matrix if y is None and start.matrix.like.requires_grad else None
        record: dict[str, Any] = {}
        try:
            for lesson in Course(task, trained, source, objective, y is not None, max_steps, seed).lessons():
                learner = ScheduleLearner(
                    trained.train(), lesson.settings, seed, lesson.objective, first_matrix
                )
                record = train_in_memory(learner, lesson, progress)
                if record["interrupted"]:
                    raise KeyboardInterrupt
            report = _assessed(task, lesson, learner, start, network is None, given.notes)
        except KeyboardInterrupt:
            if not record:
                raise
            record["interrupted"], report = True, _unassessed(record)
        finally:
            source.close()
    trained.eval().zero_grad()
    trained.metadata = {"training": record, "report": report}
    if progress:
        print(report["summary"], file=sys.stderr)
    elif report["helped"] is False or record["interrupted"]:
        logging.getLogger("unrolled").warning(report["summary"])
    return _for_any_signal(trained, task, background)


def _noise_model(network: Any, threshold: Any, loss: str | None, background: Any) -> tuple[str, Any]:
    """The loss and the background. By default they are those of a network that was given."""
    if not isinstance(network, Network | None):
        raise InputError(f"network is a {type(network).__name__}, but must be an unrolled.nn.Network.")
    if network is not None and threshold is not None:
        raise InputError("threshold is for a new network, but network was given too. Leave one out.")
    own_loss, own_background = (
        (network.loss, network.background) if isinstance(network, Estimator) else (None, None)
    )
    loss = as_choice(loss or own_loss or "l2", "loss", LOSSES)
    background = as_background(own_background if background is None else background)
    kind, own_kind = (each if isinstance(each, str) else None for each in (background, own_background))
    if network is not None and (kind != own_kind or own_loss not in (None, loss)):
        raise InputError(
            f"network was not built for {option('loss', loss)} and {option('background', kind)}. Build it "
            "with those, or leave it out."
        )
    if LOSSES[loss].is_for_counts and background is not None and not kind and np.min(background) < 0:
        raise InputError(f"{option('background')} must not be negative under counts.")
    return loss, background


def _as_snr(snr_db: Any, y: Any, loss: str) -> float | None:
    if snr_db is None:
        return None
    if y is not None or LOSSES[loss].is_for_counts:
        source = "counts bring their own" if y is None else "y has its own"
        raise InputError(f"{option('snr_db')} is the noise to give examples, but {source}. Leave it out.")
    value = as_real(snr_db, "snr_db")
    if value.ndim or not value > -np.inf:
        raise InputError(f"{option('snr_db')} is {snr_db!r}, but must be one number, or inf for no noise.")
    return float(value)


def _moved(network: Network, task: Task) -> Network:
    """A copy of the user's network on this A. It learns what the original does, A included."""
    own, matrix = network.matrix, task.matrix
    is_borrowed = any(each.requires_grad for each in own.buffers())  # from a graph of the user's
    if own.is_dense and matrix.is_dense and own.A.detach().to(matrix.A).equal(matrix.A) and not is_borrowed:
        moved = copy.deepcopy(network).to(matrix.like.device)
    else:
        moved = network.bind(torch.nn.Parameter(matrix.A) if own.like.requires_grad else matrix).to(
            matrix.like.device
        )
        frozen = {name for name, each in network.named_parameters() if not each.requires_grad}
        for name, parameter in moved.named_parameters():
            parameter.requires_grad_(name not in frozen)
    if not any(each.requires_grad for each in moved.parameters()):
        raise InputError("network has no parameters to train. Build it with learnable=True.")
    if isinstance(moved, Estimator):
        moved.background = task.background
    return moved.eval()


def _assessed(
    task: Task, lesson: Lesson, learner: ScheduleLearner, start: Network, is_ours: bool, notes: list[str]
) -> dict[str, Any]:
    """The report. Weights that are tied to positions are dropped first, unless they help."""
    network, source, seed = learner.network.eval(), lesson.source, lesson.seed
    trial = Trial(task, source.held_back, seed)
    before = trial.errors(trial.answers(start))
    if learner.first_matrix is not None:  # each network measures with its own A, and `solve` gets the new one
        y = learner.measured(source.held_back.batch("float64"))[1]
        task = replace(task, A=network.A.detach(), matrix=network.matrix)
        trial = Trial(task, GivenSignals(as_real(y, "y"), source.held_back.X), seed)
    tied = getattr(network, "threshold", None)
    if is_ours and isinstance(tied, NeighbourThreshold) and tied.by_position:
        errors = trial.errors(trial.answers(network))
        network.threshold = tied._on_shape(tied.shape)
        if (trial.errors(trial.answers(network)) - errors).mean() > _WORTH_A_SIZE_DB:
            network.threshold = tied
    facts = {"trained_on": source.trained_on, "is_simulated": isinstance(source, Simulation)}
    return trial.assessment(network, before, **facts).report([*notes, *source.notes])


def _for_any_signal(network: Network, task: Task, background: Any) -> Network:
    """Off the patches that it trained on, and with the background that one signal has."""
    if isinstance(network.matrix, Convolved):
        network = network.bind(as_torch_operator(task.A).to(network.matrix.like))
    if isinstance(network, Estimator):
        is_shared = np.ndim(background) <= len(task.matrix.layout.y_shape)
        network.background = background if is_shared else task.background
    return network


def _unassessed(record: dict[str, Any]) -> dict[str, Any]:
    summary = (
        f"Interrupted. The network has the weights of step {record['best_step']}, the best up to the last "
        "validation, and was not compared with solve."
    )
    return {"helped": None, "summary": summary}
