"""A for torch, in its dense, convolving, Fourier and matrix-free forms."""
