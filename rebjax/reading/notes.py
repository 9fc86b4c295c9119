"""Find where a table ends and the notes below it begin."""

from __future__ import annotations

import re
from itertools import pairwise

from rebjax.errors import warn
from rebjax.reading.text import Rows, is_number

_MARKER = re.compile(
    r"(?i)[*#\u2020\u2021\u00a9]|(foot)?notes?\b|sources?\b|n\.?b\b|legend|exported|generated|printed|downloaded"
)
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
# These can be labels too, so they count only where the column has them once.
_OTHER_SUMMARY = re.compile(
    r"(?i)(all|overall|combined|(grand |sub-?)?tota(l|ls|le|li|les|ux|al|lt)|sum|mean|average|avg|alle|alles"
    r"|(gesamt|end|zwischen)?summe|gesamt(ergebnis)?|insgesamt|zusammen|mittel(wert)?|durchschnitt|ensemble|tous|toutes"
    r"|somme|moyenne|tod[oa]s|suma|soma|promedio|m[eé]dia|tutt[ie]|somma|som|eindtotaal|gemiddelde?|summa|i ?alt"
    r"|yhteensä|razem|ogółem|celkem|összesen|(genel )?toplam|jumlah|итого|всего|сумма|среднее|разом|σύνολο"
    r"|合计|总计|合計|總計|総計|平均|합계|총계|المجموع|कुल)( [^\W\d]+){0,2}( ?\(.*\))?[.:]?"
)
_MAYBE_SUMMARY = re.compile(r"(?i)(n|count|median|min(imum)?|max(imum)?|s\.?[de]\.?|sem|std?\.? ?dev\.?|overall):?")
_LOOK_BACK, _SAMPLE = 100, 2000


def without_notes(body: Rows, width: int, name: str) -> Rows:
    """The rows of data. Whatever is skipped, and whatever is kept in doubt, is named in a warning."""
    table = _Table(body, width)
    end = len(body)
    while end > table.sure and table.is_foreign(body[end - 1][1]):
        end -= 1
    # Rows above the first clear note may be data with empty cells.
    start = next((k for k in range(end, len(body)) if table.is_note(k)), len(body))
    if start < len(body) and len(body[start][1]) < width and not table.after_gap(start):
        return body  # it may be a row that was cut short, so the check of widths refuses it
    if start < len(body):
        warn(
            f"{name}: {len(body) - start} line(s) from line {body[start][0]} on, beginning "
            f"{_opening(body[start][1])!r}, were skipped as notes. Pass rows={start} to confirm, or a larger number "
            "if they are data."
        )
    if (doubt := table.first_doubt(end, start)) is not None:
        warn(
            f"{name}, line {body[doubt][0]} begins with {_opening(body[doubt][1])!r}, and was read as data. "
            f"If it is a summary row or a note, delete it or pass rows={doubt}."
        )
    return body[:start]


def _filled(cells: list[str]) -> dict[int, str]:
    return {j: cell.strip() for j, cell in enumerate(cells) if cell.strip()}


def _opening(cells: list[str]) -> str:
    return next(iter(_filled(cells).values()))[:60]


def _shape(cell: str) -> str:
    """The same for S7 and S12, and for 5% and 2.5%."""
    return re.sub(r"[+-]?\d[\d.,]*", "0", cell)


class _Table:
    """What the rows of data look like, to compare the last rows with."""

    def __init__(self, body: Rows, width: int) -> None:
        self.body, self.width = body, width
        self.sure = max(1, len(body) - _LOOK_BACK)
        # The model rows reach down to the last that is as full as the first rows are.
        self.usual = sorted(len(_filled(cells)) for _, cells in body[:3])[-1]
        last = next((k for k in reversed(range(self.sure, len(body))) if self._is_full(body[k][1])), self.sure - 1)
        rows = [_filled(cells) for _, cells in body[max(0, last + 1 - _SAMPLE) : last + 1]]
        self.shapes = {(j, _shape(cell)) for row in rows for j, cell in row.items()}
        self.words: dict[int, int] = {}
        for j, shape in self.shapes:
            self.words[j] = max(self.words.get(j, 0), len(shape.split()))

    def _is_full(self, cells: list[str]) -> bool:
        filled = _filled(cells)
        numbers = [j for j, cell in _filled(self.body[0][1]).items() if is_number(cell)]
        alike = not numbers or any(is_number(filled.get(j, "")) for j in numbers)
        return len(filled) >= self.usual and alike and not _opening(cells).endswith(":")

    def _is_known(self, j: int, cell: str) -> bool:
        return (j, _shape(cell)) in self.shapes

    def _is_summary(self, cells: list[str]) -> bool:
        j, opening = next(iter(_filled(cells).items()))
        if _SUMMARY.fullmatch(opening):
            return True
        if not (_OTHER_SUMMARY.fullmatch(opening) and any(re.search(r"\d", cell) for cell in cells[j + 1 :])):
            return False
        return sum(row[j].strip() == opening for _, row in self.body[-_SAMPLE:] if j < len(row)) == 1

    def after_gap(self, k: int) -> bool:
        (line, cells), following = self.body[k - 1], self.body[k][0]
        return following > line + 1 + sum(cell.count("\n") for cell in cells)

    def is_foreign(self, cells: list[str]) -> bool:
        """Whether a row has nothing in common with the data, or opens as a note does."""
        known = [self._is_known(j, cell) for j, cell in _filled(cells).items()]
        opening = _opening(cells)
        if known[0] or self._is_summary(cells):
            return False
        return not any(known) or opening.endswith(":") or (len(known) < self.usual and bool(_MARKER.match(opening)))

    def is_note(self, k: int) -> bool:
        """Whether a foreign row is clearly no row of data."""
        cells = self.body[k][1]
        j, opening = next(iter(_filled(cells).items()))
        prose = len(opening.split()) > self.words.get(j, 0) + 1 or re.search(r":( |$)|=", opening)
        apart = self.after_gap(k) and not any(map(is_number, cells))
        return bool(prose or apart or _MARKER.match(opening))

    def first_doubt(self, end: int, stop: int) -> int | None:
        """The first of the last rows kept that may be no data: foreign rows, summaries, or a sparse block apart."""
        body, start = self.body, end
        while start > self.sure and (
            self._is_summary(last := body[start - 1][1]) or _MAYBE_SUMMARY.fullmatch(_opening(last))
        ):
            start -= 1
        if start < end and (self.after_gap(start) or any(self._is_summary(cells) for _, cells in body[start:end])):
            return start
        gaps = [k for k in range(self.sure, end) if self.after_gap(k)]
        if len(gaps) == 1 and end - gaps[0] < gaps[0] and self._stands_apart(gaps[0], end):
            return gaps[0]
        if end < stop:
            return end
        j, opening = next(iter(_filled(body[end - 1][1]).items()))
        unlike = not self._is_known(j, opening) and len(opening.split()) > self.words.get(j, 0)
        return end - 1 if unlike else None

    def _stands_apart(self, start: int, end: int) -> bool:
        if any(b - a > 1 for (a, _), (b, _) in pairwise(self.body[max(0, start - _SAMPLE) : start])):
            return False  # blank lines part the blocks of this table
        j, opening = next(iter(_filled(self.body[start][1]).items()))
        above = {_shape(cells[j].strip()) for _, cells in self.body[max(0, start - _SAMPLE) : start] if j < len(cells)}
        sparse = all(len(_filled(cells)) < self.usual for _, cells in self.body[start:end])
        heading = not any(map(is_number, self.body[start][1])) and any(map(is_number, self.body[0][1]))
        return _shape(opening) not in above and (sparse or heading)
