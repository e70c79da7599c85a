"""The text of a user's file, whichever program saved it."""

import codecs
import re
from pathlib import Path

from ctebd.errors import StudyError
from ctebd.study.reading import limits

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b")) | dict.fromkeys(map(ord, "\xa0\u202f"), " ")


def read_text(path: Path) -> str:
    """With plain spaces and newlines."""
    try:
        if path.exists() and not path.is_file():
            raise StudyError("it is not a regular file")
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limits.FILE_BYTES:
        raise StudyError(f"it is larger than the limit of {limits.FILE_BYTES // 2**20} MB")
    text = _decode(data).translate(_INVISIBLE).rstrip("\x1a")  # DOS ends a file with this character
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise StudyError("it is not a text file; save it as plain text")
    return re.sub(r"\r{0,2}\n|\r", "\n", text)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise StudyError(f"it starts as {encoding.upper()} text, but is damaged or cut short") from None
        # Code pages agree on keys and numbers. A wrong guess can only misspell a comment or a name.
        return data.decode("cp1252", errors="backslashreplace")
