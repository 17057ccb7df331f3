"""Compiled loops. Each works on a block of signals on one thread and releases the GIL.

- `compiler` runs a kernel as Python or compiled, by the size of the work, which `solvers/compiling.py`
  estimates from shapes. As Python, NNLS goes to SciPy and the kernels count their calls, so that a block that
  proves long can start again, compiled. The tests' fixture `both_ways` tries both.
- `backend` optimises each kernel with private copies of those that it calls, which borrow their arrays and so
  count no references. No kernel calls BLAS, so the width of its integers does not matter.
- `cache` writes to `NUMBA_CACHE_DIR`, or else to `__pycache__` here, or to the user's cache folder if that is
  read-only. A file's name covers the processor's features, so machines can share a folder. Past 100 MB, the
  least recently used files go.
- `intrinsics` holds the vector loops, and `simd` their NumPy forms. They take the widest registers of the
  processor that compiles them: AVX-512, with VNNI if it is there, or AVX2, or else 128 bits. Sums of integers
  are the same on all of them, and sums of floats differ by rounding. A loop ends with one masked vector.
- `message_passing` reads A'y and the Gram matrix A'A as 16-bit integers from `rounded`, and sums them
  exactly. The last fit reads the float32 Gram matrix, since fewer digits would cost it more passes.
- Long loops return to Python ten times a second, for Ctrl-C: see `parallel.threads.paced`.
"""

from importlib.resources import files

# Read now, so that the cache goes by the code that runs, even if an upgrade replaces the files meanwhile.
SOURCES = {
    f"{__name__}.{file.name.removesuffix('.py')}": file.read_bytes()
    for file in files(__name__).iterdir()
    if file.name.endswith(".py")
}
