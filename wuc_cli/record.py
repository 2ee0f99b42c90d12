"""What a job read and what it said, kept so that every result can carry both."""

import logging
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wuc_cli.version import __version__

FORMAT_VERSION = 2  # the newest that can be read; a file has the lowest that can hold it
_LIBRARIES = ("numpy", "scipy", "nibabel", "nilearn", "numba", "llvmlite")

logger = logging.getLogger("wuc_cli")


@dataclass
class Record:
    command: str | None = None
    inputs: dict[Path, None] = field(default_factory=dict)
    outputs: list[Path] = field(default_factory=list)
    messages: dict[str, int] = field(default_factory=dict)
    silent: bool = False


_current: ContextVar[Record | None] = ContextVar("record", default=None)


def current_record() -> Record:
    return _current.get() or Record()


@contextmanager
def recording(record: Record | None = None) -> Iterator[Record]:
    """Collect into `record`; without one, join the record that is open or start one."""
    token = _current.set(record or current_record())
    try:
        yield current_record()
    finally:
        _current.reset(token)


def record_input(path: Path) -> None:
    """List a file in the provenance, and protect it from being overwritten."""
    current_record().inputs[path] = None


def note(message: str) -> None:
    """Say once, and record, something that was dropped, assumed or defaulted."""
    _say(message, logging.INFO)


def warn(message: str) -> None:
    """Say once, and record, something that may make the result mislead."""
    _say(message, logging.WARNING)


def detail(message: str) -> None:
    """Say something under `--verbose` only."""
    logger.debug("%s", message)


def _say(message: str, level: int) -> None:
    record = current_record()
    if message not in record.messages:
        record.messages[message] = level
        if not record.silent:
            logger.log(level, "%s", message)


def provenance(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The JSON-ready account of how a result of this `kind` was made."""
    record = current_record()
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {
        "format_version": 1,
        "kind": kind,
        "command": record.command,
        "versions": {"wuc": __version__, "python": platform.python_version(), **loaded},
        "inputs": sorted(str(path) for path in record.inputs),
        "settings": settings,
        "notes": [text for text, level in record.messages.items() if level == logging.INFO],
        "warnings": [text for text, level in record.messages.items() if level > logging.INFO],
    }
