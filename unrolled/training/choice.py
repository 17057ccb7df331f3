"""Which network suits a task, and which threshold its signals."""

import copy
from typing import Any

import numpy as np
import torch

from unrolled.nn.functional import row_norms
from unrolled.nn.network import Network
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.nn.thresholds.groups import GroupThreshold
from unrolled.nn.thresholds.neighbours import NeighbourThreshold
from unrolled.solvers.solver import solve
from unrolled.training.given import Source
from unrolled.training.groups import find_groups
from unrolled.training.objectives import ThresholdObjective
from unrolled.training.task import Task

_SETTLED = 0.1  # the network's tol. On digits it saves over half the layers, and costs under 0.1 dB.
_EVEN_COLUMNS = 2.0  # up to this ratio of norms, each atom's own size makes up for the difference
_SOLVED_FOR_GROUPS = 300  # signals, where `solve` is quick


def untrained(task: Task, source: Source, threshold: torch.nn.Module | None) -> Network:
    matrix = task.matrix
    known: dict[str, Any] = {"search_dtype": "float32", "loss": task.loss.name, "background": task.background}
    if threshold is None and task.is_local:
        return RecurrentThresholding(
            matrix, shape=None if isinstance(matrix, Convolved) else task.shape, **known
        ).eval()
    is_cautious = task.shape is not None and not (
        matrix.is_dense and matrix.in_numpy().unit.looks_independent
    )
    if threshold is None:
        n = matrix.shape[1]
        threshold = (
            AtomThreshold(n)
            if task.shape is None
            else NeighbourThreshold(task.shape, by_position=matrix.is_dense)
        )

    def build(unit_columns: bool) -> LearnedThresholding:
        return LearnedThresholding(
            matrix,
            threshold=copy.deepcopy(threshold),
            unit_columns=unit_columns,
            tol=None if is_cautious else _SETTLED,  # short steps gain little each, but to the last
            cautious=is_cautious,
            **known,
        ).eval()

    @torch.no_grad()
    def error(network: LearnedThresholding) -> float:
        batch, generator = source.held_back.batch("float64"), torch.Generator().manual_seed(0)
        errors = ThresholdObjective(supervised=False).errors(network, *batch, generator)
        return errors.mean().nan_to_num(torch.inf).item()

    # Uneven columns leave open whether x is of one size, or x times their norms. The signals decide.
    lengths = row_norms(matrix.A.T) if matrix.is_dense else matrix.column_energies.sqrt()
    if lengths.max() <= _EVEN_COLUMNS * lengths[lengths > 0].min():
        return build(False)
    return min(build(False), build(True), key=error)


def learn_groups(task: Task, network: Any, source: Source) -> None:
    """Give a network whose atoms have no neighbours a threshold that knows which occur together."""
    if type(getattr(network, "threshold", None)) is not AtomThreshold:
        return
    n = task.matrix.shape[1]
    sample = source.sample()
    X = sample.X
    if X is None and not (task.matrix.is_dense and task.loss.is_quadratic):
        return
    if X is None:  # those that `solve` recovers stand in for examples
        result = solve(
            task.A,
            task.as_given(sample.Y[:_SOLVED_FOR_GROUPS]),
            loss=task.loss.name,
            background=task.background,
        )
        X = np.reshape(result.x, (-1, n))[result.converged]
    groups = find_groups(1e-3 * X.max(axis=1, keepdims=True) < X) if len(X) else []
    if groups:
        network.threshold = GroupThreshold(n, groups).to(network.threshold.shared)
