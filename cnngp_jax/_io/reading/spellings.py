"""What a single cell of text may say."""

import re

ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# These could be labels, so they count as missing only among numbers.
MISSING_NUMBER = ALWAYS_MISSING | {
    *("none", "nil", "missing", "unknown", "nd", "n.d.", "n.a.", "no data", "nodata", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?", "#na", "#nv", "#null!"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!"),
}
GAP = "[ '\u00a0\u2009\u202f\u2019]"
ODD_NEGATIVE = r"\(\d[\d.,]*\)|\d[\d.,]*-"
EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# The minus sign, and the full-width forms that East Asian keyboards type.
WIDE_FORMS = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
WIDE_FORM = f"[{''.join(map(chr, WIDE_FORMS))}]"


def _number_pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GAP})\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(cell.strip().translate(WIDE_FORMS)))
