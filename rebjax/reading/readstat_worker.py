"""A script that reads an SPSS or SAS file from stdin, and pickles its columns and labels, or a cause, to stdout."""

from __future__ import annotations

import io
import pickle
import re
import sys
from contextlib import suppress
from datetime import timedelta
from typing import Any

_DURATION = r"(D?TIME|MTIME|HHMM|MMSS|HOUR)[\d.]*"


def _limit_memory(n_bytes: int) -> None:
    """A damaged header can ask for billions of rows."""
    with suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (2**29 + 2000 * n_bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _read(function: str, encoding: str, data: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    import pyreadstat

    def read(**settings: Any) -> Any:
        settings |= {"encoding": encoding} if encoding else {}
        return getattr(pyreadstat, function)(io.BytesIO(data), output_format="dict", **settings)

    columns, facts = read()
    # As times of day, 25 hours would come back as one.
    if timed := [name for name, form in facts.original_variable_types.items() if re.fullmatch(_DURATION, form or "")]:
        for name, seconds in read(usecols=timed, disable_datetime_conversion=True)[0].items():
            columns[name] = [None if s is None or s != s else timedelta(seconds=s) for s in seconds]
    return columns, facts.variable_value_labels


def main() -> None:
    data = sys.stdin.buffer.read()
    _limit_memory(len(data))
    answer: Any
    try:
        answer = _read(sys.argv[1], sys.argv[2], data)
    except Exception as error:
        answer = str(error)
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    main()
