"""The one error that users can mend, and the wording that messages share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the cure.

    Every function of wuc raises it for bad input, before anything is written. It is a `ValueError`.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> try:
    ...     wuc.read_rdms("absent.npz")
    ... except wuc.InputError as error:
    ...     print(error)
    absent.npz: no such file. Check the path.
    """


@contextmanager
def reading(path: Path, kind: str, cure: str = "Copy or export the file again.") -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: is a folder, not {kind}. Name a file.") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied. Make the file readable.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: cannot be read as {kind} ({cause}). {cure}") from error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(name if name.isprintable() else repr(name) for name in shown[:most]) + rest


def in_words(names: Sequence[str], most: int = 6) -> str:
    """`a, b and c`."""
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    return f"{noun[:-2]}ices" if noun.endswith("vertex") else f"{noun}s"


def byte_size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.0f} MB"
