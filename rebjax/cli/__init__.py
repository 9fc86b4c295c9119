"""The `rebjax` command. Parsing imports nothing heavy, so `--help` answers at once."""

from __future__ import annotations

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rebjax.cli.parser import build_parser
from rebjax.errors import InputError, RebjaxWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Results go to stdout; progress, warnings and errors go to stderr."""
    arguments = build_parser().parse_args(argv)
    if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # the process is ours
        with suppress(ValueError):  # unless this is not its main thread
            signal.signal(signal.SIGINT, _interrupt_once)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RebjaxWarning)
            warnings.showwarning = _show_warning
            from rebjax.cli import commands

            return commands.run(arguments)
    except (InputError, ImportError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", error)
        return 2
    return 0


def _interrupt_once(*_: Any) -> None:
    """The first Ctrl-C stops the run in good order. A second ends the process at once, wherever it is."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Some libraries swallow the exception while they load, and a slow kernel would hold up the exit.
    deadline = threading.Timer(3, os._exit, [130])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: Any) -> None:
    """One line, with the library's file options spelt as flags."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    text = text.replace("with reml=True", "without --ml").replace("fits[name] says", "`rebjax fit` on one says")
    text = text.replace("needs one too: pass weights=", "needs one too: pass --new-weights")
    option = r"\b(sheet|sep|decimal|encoding|header|text|missing|rows|dayfirst)=(?:\[([^]]*)\]|('[^']*'|\d+))?"

    def as_flags(found: re.Match[str]) -> str:
        values = re.findall(r"'[^']*'|[^,\s]+", found[2] or found[3] or "")
        return " ".join(f"--{found[1]} {value}" for value in values) or f"--{found[1]}"

    text = re.sub(option, as_flags, text)
    print(f"rebjax: {kind}: {text}", file=sys.stderr)
