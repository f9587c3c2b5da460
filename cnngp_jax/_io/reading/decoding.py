"""From the bytes of a text file, in any encoding and with any line ends, to plain UTF-8."""

import codecs
import re

from cnngp_jax._types import notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_utf8(content: bytes, encoding: str | None, name: str) -> bytes:
    if encoding is not None or not content.isascii() or b"\0" in content[:2000]:
        content = _decode(content, encoding, name).lstrip("\ufeff").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def is_text(start: bytes) -> bool:
    """Whether a file that starts so could be text."""
    if start.startswith(tuple(mark for mark, _ in _MARKS)):
        return True
    if b"\0" in start:
        # Of unmarked UTF-16, every other byte is NUL and the rest are plain.
        start = max(start[::2], start[1::2], key=lambda half: -half.count(0))
    return len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) <= len(start) / 50


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    encoding = next((found for mark, found in _MARKS if content.startswith(mark)), encoding)
    start = content[:2000]
    if encoding is None and b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4:
            raise ValueError("it has NUL bytes, so it is damaged or not a text file")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # Western text seldom has a run of letters outside ASCII; most other scripts always do.
        if re.search(
            "[\udc80-\udcff]{4}|[\udc81-\udc84].[\udc81-\udc84]",
            content.decode("utf-8", "surrogateescape"),
        ):
            raise ValueError(
                f"line {line} is neither UTF-8 nor Western European text. Give its encoding "
                "(--encoding), such as cp1251, gbk, cp932 or cp949"
            ) from None
        notice(
            f"{name} is not UTF-8 (line {line}), so such bytes are read as Windows-1252. "
            "If names or labels look wrong, give its encoding (--encoding)."
        )
        # Bytes that Windows-1252 lacks stay distinct, so that no two labels merge.
        return re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "backslashreplace"),
            content.decode("utf-8", "surrogateescape"),
        )
