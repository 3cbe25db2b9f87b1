"""Bringing text in any encoding and with any line ending to UTF-8 with line feeds."""

import codecs
import re
import warnings

# How a file starts in each encoding that can be recognised.
_SIGNATURES = {
    # Byte-order marks. UTF-32 comes first because its little-endian one starts with UTF-16's.
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8",
    # Without one, Latin letters in UTF-16 have a zero in every other byte.
    rb"([^\0]\0){4}": "utf-16-le",
    rb"(\0[^\0]){4}": "utf-16-be",
}
# What other code pages, and UTF-8 with a stray byte, look like when taken for Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7fÀ-ÿŒœ\xa0°µ²³€£¥§©®±·«»ºª¿¡‰–—−‘’‚“”„…™]"  # A character that tables don't use,
    r"|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])"  # a word of accents alone,
    r"|[²³£¥][a-zà-ÿ]|[a-z][¿¡œ]\b"  # a symbol in a letter's place,
    r"|[ÂÃ][^\0-\x7fÀ-ÿ]"  # or a two-byte UTF-8 sequence.
)


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Convert the content. An encoding that the file shows itself overrides `encoding`."""
    encoding = _shown_encoding(content) or encoding
    if encoding or not content.isascii():
        content = _decode(content, encoding).encode().removeprefix(codecs.BOM_UTF8)
    if b"\r" in content:
        # Python's csv module on Windows writes \r\r\n.
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\0\x1a")  # Padding, and DOS's end-of-file character.

    first_nul = content.find(b"\0")
    if first_nul >= 0:
        raise ValueError(
            f"Line {_line_at(content, first_nul)} holds a NUL byte, so the file is damaged or is "
            "not text. If it is UTF-16, pass encoding='utf-16-le'."
        )
    return content


def _shown_encoding(content: bytes) -> str | None:
    for signature, encoding in _SIGNATURES.items():
        if re.match(signature, content):
            return encoding
    return None


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = _line_at(content, error.start)

    # No file says which code page it is in, so only the commonest is assumed, with a warning.
    western = content.decode("cp1252", errors="replace")
    if encoding or _NOT_WESTERN.search(western):
        raise ValueError(
            f"Line {line} is not valid {encoding or 'UTF-8'}. Pass the file's encoding, such as "
            "encoding='cp1252' (Western), 'cp1250', 'cp1251', 'gbk', 'cp932' or 'cp949'."
        )
    warnings.warn(
        f"Line {line} is not UTF-8, so the file is read as Windows-1252. "
        "Pass encoding='cp1252' to confirm this, or another code page if letters look wrong.",
        stacklevel=2,
    )
    return western


def _line_at(content: bytes, offset: int) -> int:
    return content.count(b"\n", 0, offset) + 1
