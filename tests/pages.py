"""Run the manual's code. As a script, this writes what each block prints into the text block that follows it.

python tests/pages.py [part of a page's name ...]
"""

import contextlib
import io
import math
import re
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from rebjax.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```(?:\n\n```text\n(?P<shown>.*?)```)?", re.DOTALL)


def outputs(page):
    """Each block that shows output, with what it prints now. Python blocks and `rebjax` commands run in order."""
    names = {}
    for block in BLOCK.finditer(page.read_text()):
        is_skipped, language, code, shown = block.groups()
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)) as printed:
            if language == "python":
                compiled = compile(code, page.name, "exec")
                is_skipped or exec(compiled, names)
            for command in re.findall(r"^rebjax (.*)", code, re.MULTILINE) * (language == "sh"):
                assert main(shlex.split(command)) == 0
        if shown is not None:
            yield block, re.sub(r" +\n", "\n", printed.buffer.getvalue().decode())
    plt.close("all")


def differences(shown, printed):
    """The words that differ. Releases of JAX differ in a draw's last digits, which can move a count or a quantile."""

    def agree(a, b):
        try:
            return a == b or math.isclose(float(a), float(b), rel_tol=2e-3, abs_tol=1e-6)
        except ValueError:
            return False

    return [pair for pair in zip([*shown.split(), ""], [*printed.split(), ""]) if not agree(*pair)]


if __name__ == "__main__":
    for page in (page for page in PAGES if any(part in page.name for part in sys.argv[1:] or [""])):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = page.read_text()
            for block, printed in reversed(list(outputs(page))):
                text = text[: block.start("shown")] + printed + text[block.end("shown") :]
        page.write_text(text)
