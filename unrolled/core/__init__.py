"""Results, input checks, spectra, stepsize rules and metrics. Depends on NumPy and SciPy alone."""
