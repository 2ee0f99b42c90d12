"""The terminal: messages on standard error, tables on standard output, and the exit status."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from wuc_cli.cli.terminal_tables import aligned_lines, printable
from wuc_cli.errors import InputError
from wuc_cli.progress import Progress
from wuc_cli.record import Record, logger, recording
from wuc_cli.threads import allowing_threads

if TYPE_CHECKING:
    from wuc_cli.core.results import Table

BAD_INPUT = 2
_BROKEN_PIPE = 141
_CLEAR_LINE = "\r\x1b[K"
_LABELS = {
    logging.DEBUG: "step",
    logging.INFO: "note",
    logging.WARNING: "warning",
    logging.ERROR: "error",
}
_COLOURS = {"warning": "yellow", "error": "red"}


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = getattr(record, "label", _LABELS[record.levelno])
        lead = f"{label}:"
        if sys.stderr.isatty():
            colour = None if os.environ.get("NO_COLOR") else _COLOURS.get(label)
            lead = _CLEAR_LINE + (typer.style(lead, fg=colour) if colour else lead)
        print(lead, printable(record.getMessage().strip()), file=sys.stderr, flush=True)


def _draw_bar(progress: Progress) -> None:
    filled = round(24 * min(progress.done / progress.total, 1))
    bar = "" if progress.closed else f"[{'#' * filled:-<24}] {progress}"
    print(_CLEAR_LINE + bar, end="", file=sys.stderr, flush=True)


@contextmanager
def running(command: str, threads: int | None, quiet: bool, verbose: bool) -> Iterator[None]:
    """The frame of every command: its record and threads, and bad input as exit status 2."""
    before = logger.handlers, logger.level, logger.propagate, Progress.display
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)
    Progress.display = _draw_bar if sys.stderr.isatty() and not quiet else None
    try:
        with recording(Record(command)), allowing_threads(threads):
            yield
    except InputError as error:
        logger.error("%s", error)
        raise typer.Exit(BAD_INPUT) from None
    except OSError as error:
        if error.filename is None:
            raise
        # Even asking whether a file exists can fail: a name too long, or a closed folder.
        logger.error("%s: %s. Check the path and its permissions.", error.filename, error.strerror)
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        logger.error("Out of memory. Give a smaller mask, or ask the scheduler for more memory.")
        raise typer.Exit(BAD_INPUT) from None
    finally:
        logger.handlers, level, logger.propagate, Progress.display = before
        logger.setLevel(level)


def print_table(table: "Table") -> None:
    """Rounded and fitted on a terminal; otherwise TSV in UTF-8, with every digit."""
    from wuc_cli.formats.tables.writing import table_lines

    if sys.stdout.isatty():
        lines = aligned_lines(table.columns, table.rows, shutil.get_terminal_size().columns)
    else:
        lines = table_lines(table)
    try:
        sys.stdout.flush()
        remaining = memoryview("".join(lines).encode(errors="replace"))
        while remaining:  # an unbuffered stream may take only a part
            remaining = remaining[sys.stdout.buffer.write(remaining) :]
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting fails again
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(_BROKEN_PIPE) from None
        raise InputError(
            f"Standard output cannot be written ({error.strerror}). Free some space, or use -o."
        ) from error


def check_table_output(path: Path | None) -> None:
    from wuc_cli.formats.outputs import check_output
    from wuc_cli.formats.tables.writing import RESULT_ENDINGS

    if path:
        check_output(path, RESULT_ENDINGS)


def deliver(
    table: "Table", path: Path | None, beside: dict[Path, bytes | str] | None = None
) -> None:
    """Write the table to `path`, or else print it, together with any other files."""
    from wuc_cli.formats.outputs import Outputs
    from wuc_cli.formats.tables.writing import stage_table

    with Outputs() as outputs:
        for other, content in (beside or {}).items():
            outputs.write(other, content)
        if path:
            stage_table(outputs, table, path)
    if not path:
        print_table(table)
