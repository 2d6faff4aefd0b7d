"""A file's bytes as text."""

import re

from popzoo.data.errors import DataError

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{3,}")
# None of those can read a word that has an accent in UTF-8, or in a Mac or DOS code page.
_UNREADABLE = re.compile(rb"[a-z]\xc3[\x80-\xbf]|[A-Za-z][\x82-\x84\x86-\x8b\x8e\x9f][a-z]")


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> bytes:
    """Recode text to UTF-8, with no byte-order mark and with Unix line ends."""
    try:
        if encoding is not None or not content.isascii() or b"\0" in content[:4]:
            encoding = encoding or _detect(content)
            content = content.decode(encoding).lstrip("\ufeff").encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{name}, line {line}: the text is not valid {encoding}. Save the file as UTF-8, or "
            'name its encoding, such as encoding="cp1250", "cp1251", "mac_roman" or "shift_jis".'
        ) from None
    except (LookupError, TypeError):
        raise DataError(
            f'encoding={encoding!r} is not known. Usual ones are "utf-8", "utf-16" and "cp1252".'
        ) from None
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(0)) + 1
        raise DataError(f"{name}, line {line} is not text. Save the table as CSV or xlsx.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z.


def _detect(content: bytes) -> str:
    import chardet

    found = chardet.detect(
        content, max_bytes=len(content), include_encodings=_UNICODE, no_match_encoding=None
    )
    # Shown a whole table, chardet takes one Western file in five for Czech: digits and plain words
    # outvote the accents. So it sees the accented words alone, and Windows-1252 has a head start.
    if found["encoding"] is None:
        lines = [line for line in content.splitlines() if not line.isascii()][:10_000]
        words = dict.fromkeys(_WORD.findall(b" ".join(lines)))
        sample = b" ".join(word for word in words if not word.isascii()) + b" "
        if not _UNREADABLE.search(sample):
            found = max(
                chardet.detect_all(sample, True, include_encodings=_CODE_PAGES),
                key=lambda page: (
                    3 * page["confidence"] + 0.015
                    if page["encoding"] == "Windows-1252"
                    else page["confidence"]
                ),
            )
    return found["encoding"] or "utf-8"
