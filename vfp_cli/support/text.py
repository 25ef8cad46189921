"""Read a text file in whatever encoding people save it, and write one safely."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from vfp_cli.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030")


def read_text(path: Path) -> str:
    return as_utf8(path.read_bytes()).decode()


def write_text(path: Path, text: str) -> None:
    """Write a file, whole or not at all."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path.parent} cannot be written: {error.strerror}.") from None


def as_utf8(content: bytes, encoding: str | None = None, expected: Iterable[str] = ()) -> bytes:
    """Return the text in UTF-8, with every kind of line end as a newline."""
    if encoding or not (content.isascii() and 0 not in content):
        text = content.decode(encoding or _detect_encoding(content, expected), "replace")
        content = text.encode(errors="replace")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _detect_encoding(content: bytes, expected: Iterable[str]) -> str:
    """Detect the encoding from a byte-order mark, valid UTF-8, or the `expected` words."""
    head = content[: 2**16]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(head, [word.casefold() for word in expected if not word.isascii()])
    return "utf-8"


def _code_page(head: bytes, words: list[str]) -> str:
    if not words:
        return _CODE_PAGES[0]  # numbers and ASCII names read the same in all of them
    from charset_normalizer import from_bytes

    def spelled(encoding: str) -> int:
        text = head.decode(encoding, "replace").casefold()
        return sum(word in text for word in words)

    return max([*_CODE_PAGES, *(match.encoding for match in from_bytes(head))], key=spelled)
