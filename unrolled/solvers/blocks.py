"""Answering the signals of a call a block at a time, on threads or on a cluster."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from unrolled.core.batch import unanswered
from unrolled.core.limits import check_memory
from unrolled.core.result import Result
from unrolled.kernels.compiler import attempted, is_large, running
from unrolled.parallel.threads import for_blocks, serial_blas
from unrolled.solvers.borrowed import answer_borrowed
from unrolled.solvers.compiling import block_size, seconds_in_python
from unrolled.solvers.driver import joined, overwritten
from unrolled.solvers.joint.shared import Joint
from unrolled.solvers.output import Destination, progress_bar
from unrolled.solvers.plan import Planner
from unrolled.solvers.records import Batch
from unrolled.solvers.signals import Signals
from unrolled.solvers.together import Together


def answer_all(
    planner: Planner,
    signals: Signals,
    destination: Destination,
    together: Together,
    progress: bool,
    scheduler: str | None,
) -> Result:
    """The result's `background` holds the amounts of the atoms of a fitted one, a row for each signal."""
    count, n = signals.given.count, destination.shape[1]
    check_memory(8 * count, f"The status of {count} signals", "Pass y in parts")
    usual = (signals.noise is not None, signals.has_gaps or signals.weights is not None)
    with serial_blas():
        planner = planner.for_signals(count, together.is_joint or together.has_neighbours)
        problem = planner.problem
        is_compiled = is_large(count * seconds_in_python(planner.usual_plan(*usual)))
        joint, read = attempted(partial(together.study, planner, signals), compiled=is_compiled)
    set_up = partial(_set_up, planner, joint, (count, n), usual, is_compiled)
    size, methods = block_size(problem, count, is_compiled), {}
    figures = replace(unanswered(count, 0, float, problem.auto_penalty), x=None)
    amounts = np.empty((count, problem.A.n - n))

    with destination.open() as store, progress_bar(count, progress) as advance:

        def record(rows: slice, block: Result) -> None:
            if block.x is not None:
                store(rows, block.x)
            amounts[rows], methods[rows.start] = block.background, overwritten(figures, rows, block).method
            advance(rows.stop - rows.start)

        if scheduler is None:
            work = set_up()
            for_blocks(lambda rows: record(rows, work(read(rows))), count, size, problem.A.threads)
        else:
            from unrolled.solvers.remote import answer_on_cluster  # only a cluster needs Dask

            blocks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
            own = None if together.has_neighbours else signals.for_workers(problem)
            with closing(answer_on_cluster(scheduler, set_up, blocks, read, own, destination)) as answered:
                for rows, block in answered:
                    record(rows, block)
    ran = joined(*(methods[start] for start in sorted(methods))) or planner.method.name
    chosen = {name: getattr(figures, name) for name in [problem.auto_penalty] if name}
    result = signals.given.result(
        destination.x, figures.residual_norm, figures.iterations, figures.status, ran, **chosen
    )
    result = replace(result, _free=tuple(problem.free.tolist()))
    result = result if problem.background is None else replace(result, background=amounts)
    return result if joint is None else replace(result, atoms=joint.atoms[joint.atoms < n])


def _set_up(
    planner: Planner, joint: Joint | None, shape: tuple[int, int], usual: tuple[bool, bool], is_compiled: bool
) -> Callable[[Batch], Result]:
    """What answers a block. A worker prepares for the whole batch, as a local run does, to round alike."""
    count, n = shape
    with serial_blas(), running(compiled=is_compiled):
        (planner if joint is None else joint.narrow).usual_plan(*usual).stages_for()[0].prepare(count)

    def work(batch: Batch) -> Result:
        with serial_blas():
            result = attempted(
                partial(answer_borrowed, planner, batch) if joint is None else partial(joint.answer, batch),
                compiled=is_compiled,
            )
        return replace(result, x=result.x[:, :n], background=result.x[:, n:].copy())

    return work
