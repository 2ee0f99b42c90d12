"""Where compiled code is kept between runs."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size


def _private_folder() -> Path:
    """A folder for this user alone. The cache holds code, so nobody else may write to it."""
    folder = Path(tempfile.gettempdir()) / f"wuc-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


def _folders(source: Path) -> Iterator[Path]:
    """The places that numba would choose for this source file, and then the temporary folder."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "wuc"
    else:
        yield source.parent / "__pycache__"
        with suppress(RuntimeError):  # there is no home
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wuc"
    with suppress(OSError, AttributeError):
        yield _private_folder()


def fetch(source: Path, name: str, version: bytes) -> bytes | None:
    """The code that was kept under this name, unless it is damaged or of another version."""
    for folder in _folders(source):
        with suppress(OSError):
            content = (folder / name).read_bytes()
            digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if digest == hashlib.sha256(version + code).digest():
                return code
    return None


def keep(source: Path, name: str, version: bytes, code: bytes) -> None:
    """Keep the code in the first place that can be written, if there is one."""
    for folder in _folders(source):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            unfinished = folder / f"{name}.{os.urandom(8).hex()}"
            try:
                unfinished.write_bytes(hashlib.sha256(version + code).digest() + code)
                unfinished.replace(folder / name)
            finally:
                unfinished.unlink(missing_ok=True)
            return
