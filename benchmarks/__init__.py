"""Speed and memory, as ratios to other solvers in the same run. Run with `make bench`."""
