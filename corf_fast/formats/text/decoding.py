"""A text file's characters, whatever its encoding and line ends."""

import codecs
import re
from pathlib import Path

from corf_fast.formats import limits

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {
    **{full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2212\u2013"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a"), ""),
}


def read_text(path: Path, limit: int) -> str:
    """The file's text with "\\n" line ends and plain spaces, quotes and minus signs."""
    limits.check_file(path, limit)
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text; save it as CSV")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not valid {error.encoding} at byte {error.start}: truncated?") from None
    if re.search("[\x01-\x08]", text):
        raise ValueError(f"{path} is not a text file")
    text = re.sub(r"\r{0,2}\n|\r", "\n", text).translate(_PLAIN)
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence around text copied from a README.


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and separators are the same in every Windows code page, so a wrong guess alters only words.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
