"""The memory limit, checked before anything large is allocated."""

import os

from unrolled.core.errors import InputError

_VARIABLE = "UNROLLED_MEMORY_GB"
_ASSUMED_MEMORY = 16e9


def memory_limit() -> float:
    """The most bytes one step may allocate: UNROLLED_MEMORY_GB, or else half of the machine's memory."""
    if setting := os.environ.get(_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"{_VARIABLE} is {setting!r}, but must be a number of gigabytes.") from None
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError):  # Windows has no sysconf
        return _ASSUMED_MEMORY / 2


def check_memory(bytes_needed: float, what: str, way_out: str) -> None:
    """Refuse an allocation past the limit, with the figure and the way out."""
    limit = memory_limit()
    if bytes_needed > limit:
        raise InputError(
            f"{what} needs {bytes_needed / 1e9:.3g} GB, but the limit is {limit / 1e9:.3g} GB. "
            f"{way_out.rstrip('.')}, or raise the limit with {_VARIABLE}."
        )
