"""What stored files share: the check of a format's version, and reading JSON that may be damaged."""

import json
from typing import Any

from unrolled.core.errors import InputError


def check_version(file: object, found: object, known: int) -> None:
    """Refuse a file whose format is not one that this release reads: `known`, or an earlier one."""
    if found not in range(1, known + 1):
        raise InputError(
            f"{file} has format version {found}, but this release reads none past {known}. Upgrade unrolled."
        )


def json_object(text: bytes) -> dict[str, Any]:
    """The object in some JSON. It is empty if the text is torn or holds anything else."""
    try:
        record = json.loads(text)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
