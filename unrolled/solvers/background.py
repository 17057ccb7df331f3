"""A fitted background's place in the problem."""

from dataclasses import replace

import numpy as np

from unrolled.core.layout import Layout
from unrolled.operators import background_atoms
from unrolled.solvers.problem import Problem


def with_background(problem: Problem, kind: str, layout: Layout) -> Problem:
    """Its atoms are free. Under counts they may not be negative, so there they are kept instead."""
    atoms = background_atoms(kind, problem.A, layout)
    added = problem.A.n + np.arange(atoms.shape[1])
    upper = None if problem.upper is None else np.append(problem.upper, np.full(len(added), np.inf))
    problem = replace(problem, A=problem.A.with_columns(atoms), upper=upper, background=atoms)
    problem = replace(problem, accepts_any_optimum=False)  # if it meets any y, the level means nothing
    if not problem.loss.is_for_counts:
        return replace(problem, free=np.append(problem.free, added))
    return replace(
        problem, keep=np.append(problem.keep, added), k=None if problem.k is None else problem.k + len(added)
    )
