"""Running the cells of a plan that its journal still lacks."""

import sys

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from unrolled.evaluation.sweep.executors import Executor
from unrolled.evaluation.sweep.journal import Journal
from unrolled.evaluation.sweep.plan import Plan
from unrolled.evaluation.sweep.trial import has_failed


def complete(plan: Plan, journal: Journal, executor: Executor) -> None:
    """Run and record every cell that is missing or that failed, behind a progress bar."""
    cells = plan.cells()
    missing = [cell for cell in cells if cell.key not in journal.rows or has_failed(journal.rows[cell.key])]
    console, warned = Console(stderr=True), set()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=2, speed_estimate_period=600) as progress:
        task = progress.add_task("Cells", total=len(cells), completed=len(cells) - len(missing))
        for done, (cell, rows) in enumerate(executor(plan, missing), start=len(cells) - len(missing) + 1):
            journal.add(cell, rows)
            progress.advance(task)
            if has_failed(rows) and cell.method not in warned:
                warned.add(cell.method)
                print(f"{cell.method} failed, and the sweep goes on: {rows[0]['error']}", file=sys.stderr)
            # A log file shows no bar, so it gets a line for each tenth.
            if not console.is_terminal and 10 * done % len(cells) < 10 and done < len(cells):
                print(f"{done} of {len(cells)} cells", file=sys.stderr)
