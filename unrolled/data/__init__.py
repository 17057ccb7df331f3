"""Seeded streams of sparse recovery problems, drawn from ensembles of matrices, signals and noise."""

from unrolled.data.problem import Problem, Signals
from unrolled.data.recorded import RecordedProblem
from unrolled.data.spec import DataSpec

__all__ = ["DataSpec", "Problem", "RecordedProblem", "Signals"]
