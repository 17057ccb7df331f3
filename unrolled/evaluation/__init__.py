"""Comparisons of networks, stepsize rules and classical solvers, with their tables and plots."""
