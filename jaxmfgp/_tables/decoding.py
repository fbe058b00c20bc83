"""From a text file's bytes to its text, with newlines as in Unix."""

import codecs
import re

from jaxmfgp._errors import requires

with requires("tables"):
    import charset_normalizer

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949"]


def decoded(path: str, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for m, name in _MARKS.items() if content.startswith(m)), None)
    start, notes = content[:4000], []
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}; try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}; pass its own --encoding.") from None
        encoding = _code_page(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass --encoding")
    if any(chr(code) in text for code in range(9)):
        raise ValueError(
            f"{path} is not a text table or an .xlsx workbook; save it as one of those."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\x1b" in text:  # a log that was written for a terminal has codes for its colours
        text = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", text)
    for newline in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(newline, "\n")
    text = text.replace("\f", " ").replace("\v", " ")  # the page breaks of a printed listing
    return text, notes


def _code_page(content: bytes) -> str:
    """Windows-1252 unless it reads as nonsense: a few names are too little to tell pages apart."""
    sample = b"\n".join(line for line in content[: 10**6].splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    match = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"
