"""Take percent signs, currencies and accounting brackets off numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence

SHARES = ("%", "\u2030")

# Codes that are also everyday labels, such as PEN, CUP and TOP, are left out.
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|INR|PKR|BDT|LKR|NPR|"
    "BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|TZS|UGX|GHS|ETB|EGP|XOF|XAF|KRW|HKD|SGD|TWD|THB|IDR|MYR|PHP|VND|ILS|AED|SAR|OMR"
)
_SYMBOL = r"(?:US|CA?|AU?|NZ|HK|NT|MX|R|S)?\$|[\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\u5143\u5186]"
CURRENCY = rf"{_SYMBOL}|{_CODES}|[kK]r\.?|Rs\.?|z\u0142|K\u010d"
_MINUS = r"[-\u2212]"
_SIGNED = re.compile(
    rf"(?P<open>\()? ?(?P<sign>[+\-\u2212])? ?(?P<before>{CURRENCY}|%)? *(?P<inner>[(+\-\u2212])? ?"
    rf"(?P<digits>[.,]?\d(?:[\d.,' \u2019]*\d)?(?:[eE][+-]?\d+)?)(?:[.,]-)?(?P<trailing>{_MINUS})? ?(?P<close>\))? *"
    rf"(?P<after>{CURRENCY}|[%\uff05\u2030])? ?(?P<last>\))?"
)
_ACCOUNTING_ZERO = re.compile(rf"({CURRENCY}) *[-\u2013]|[-\u2013] *({CURRENCY})")
_CODED = re.compile(rf"(?:{_CODES}|[kK]r|Rs)(?P<gap> *|-)(?P<digits>\d{{1,18}})")
_SAME = {"\u20ac": "EUR", "\u00a3": "GBP", "$": "USD", "US$": "USD", "\uff05": "%"}


def strip_signs(cells: Sequence[str], beside_numbers: bool) -> tuple[list[str], list[str]]:
    """Each cell as a bare number, and its unit. Any other cell stays as it is, with no unit."""
    coded = [found for cell in cells if (found := _CODED.fullmatch(cell))]
    pairs = [_strip(cell) for cell in cells]
    # EUR1 is a label, unless another cell shows that the column holds money.
    only_codes = not beside_numbers and len(coded) == sum(bool(unit) for _, unit in pairs)
    if coded and only_codes and (not any(" " in c["gap"] for c in coded) or numbering([c[0] for c in coded])):
        return list(cells), [""] * len(cells)
    # Brackets around whole numbers and nothing else are a numbering: (1), (2), (3).
    if not beside_numbers and not any(unit or re.fullmatch(r"-\d*[.,]\d.*", bare) for bare, unit in pairs):
        return list(cells), [""] * len(cells)
    return [bare for bare, _ in pairs], [_SAME.get(unit, unit) for _, unit in pairs]


def _code_numbers(cells: Sequence[str]) -> list[str]:
    found = [_CODED.fullmatch(cell) for cell in cells]
    return [match["digits"] for match in found if match] if all(found) else []


def numbering(cells: Sequence[str]) -> bool:
    """Whether these count things, as EUR 1, EUR 2 and EUR 4 do: padded with zeros, or with few gaps."""
    digits = _code_numbers(cells)
    numbers = set(map(int, digits))
    padded = any(re.match(r"0\d", number) for number in digits)
    return bool(numbers) and (padded or max(numbers) - min(numbers) < 2 * len(numbers))


def may_be_codes(cells: Sequence[str]) -> bool:
    """Whether these are all a currency's code and a small whole number, as PHP 5 and PHP 12 are."""
    return 0 < max(map(len, _code_numbers(cells)), default=0) < 3


def _strip(cell: str) -> tuple[str, str]:
    found = _SIGNED.fullmatch(cell)
    if found is None:
        zero = _ACCOUNTING_ZERO.fullmatch(cell)
        return ("0", zero[1] or zero[2]) if zero else (cell, "")
    before, after, digits = found["before"] or "", found["after"] or "", found["digits"]
    marks = [found[part] for part in ("open", "sign", "inner", "trailing") if found[part]]
    closed = [found[part] for part in ("close", "last") if found[part]]
    if len(marks) > 1 or marks.count("(") != len(closed):
        return cell, ""
    if before and after and _SAME.get(before, before) != _SAME.get(after, after):
        return cell, ""
    if digits.isdigit() and found["trailing"] and not (before or after):  # the grade 2-
        return cell, ""
    return ("-" if marks and marks != ["+"] else "") + digits, before or after
