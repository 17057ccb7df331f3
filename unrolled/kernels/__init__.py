"""Compiled loops. Each works on a block of signals on one thread and releases the GIL."""
