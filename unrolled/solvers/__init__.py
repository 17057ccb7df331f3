"""`solve` and `Solver`: scaling, the choice of method and batching, on the compiled kernels."""
