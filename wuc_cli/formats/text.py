"""Text files, in whatever encoding they were saved."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError, byte_size, reading
from wuc_cli.formats.paths import require
from wuc_cli.record import note, record_input

MAX_TEXT_BYTES = 512 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with `\\n` for every kind of line end."""
    record_input(require(path))
    with reading(path, "text", "Save it as UTF-8 text."):
        raw = bytearray()
        with path.open("rb") as file:  # in pieces, since a pipe does not tell its size
            too_large = path.stat().st_size > MAX_TEXT_BYTES
            while not too_large and (piece := file.read(2**20)):
                raw += piece
                too_large = len(raw) > MAX_TEXT_BYTES
        if too_large:
            raise InputError(
                f"{path}: is over {byte_size(MAX_TEXT_BYTES)}, the limit for text files. "
                "Save the numbers as NPZ."
            )
        text = _decode(raw, path)
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text. Save it as TSV or CSV.")
    return re.sub(r"\r\r?\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _decode(raw: bytearray, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[:400:2], raw[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 4:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" not in raw:
            note(f"{path}: has bytes that are not UTF-8; they are read as Windows-1252.")
        escaped = raw.decode("utf-8", errors="surrogateescape")
        return escaped.translate(
            {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        )


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with reading(path, "JSON", "Mend the file or make it again."):
        content = json.loads(text)
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds no JSON object. Mend the file or make it again.")
    return content
