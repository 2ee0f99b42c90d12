"""Writing files so that they appear whole or not at all, and never over someone else's.

Every output goes through `Outputs`. It replaces a file only if wuc wrote it, or if the user gave
its very name (`named_by_user`), and never replaces an input.
"""

import glob
import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.authorship import enter_in_ledgers, is_listed, record_kind, written_by_wuc
from wuc_cli.formats.paths import ending, sidecar_of, stem
from wuc_cli.record import current_record, detail
from wuc_cli.settings import PathLike

TABLE_ENDINGS = (".tsv", ".csv")
MAP_KINDS = ("searchlight", "group-maps")
_FILE_ENDINGS = (*TABLE_ENDINGS, ".npz", ".h5", ".json", ".html", ".xlsx", ".nii", ".nii.gz")

_named: ContextVar[frozenset[Path]] = ContextVar("named outputs", default=frozenset())


@contextmanager
def named_by_user(*paths: PathLike | None) -> Iterator[None]:
    """Within this, these files may be replaced whoever wrote them: the user gave their names."""
    token = _named.set(_named.get() | {Path(path).absolute() for path in paths if path})
    try:
        yield
    finally:
        _named.reset(token)


def _is_named(path: Path) -> bool:
    return path.absolute() in _named.get()


def check_output(path: Path, endings: Sequence[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Refuse an output that cannot be written, is an input, or would replace someone else's file.

    `Outputs` checks each file again, so calling this before long work only spares the user a wait.
    """
    if endings and ending(path) not in endings:
        raise InputError(f"{path}: the ending picks the format. Use {listing(endings)}.")
    with writing(path):
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path}: exists and is not a file. Choose another output name.")
            for given in (*inputs, *current_record().inputs):
                if given.exists() and given.samefile(path):
                    raise InputError(f"{path}: is also an input. Choose another output name.")
            if not path.is_symlink() and not os.access(path, os.W_OK):
                raise InputError(f"{path}: is read-only. Choose another output name.")
        if not _is_named(path):
            _refuse_foreign(path)
        elif ending(path) in TABLE_ENDINGS:
            _refuse_foreign(sidecar_of(path))
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(
                f"{path}: cannot be written, since {folder} is not a writable folder. "
                "Choose another place."
            )


def _refuse_foreign(path: Path) -> None:
    if not os.path.lexists(path) or written_by_wuc(path):
        return
    if not path.exists():
        raise InputError(
            f"{path}: would be replaced, but is a link to a file that is not there. Fetch it with "
            "`datalad get`, delete it, or choose another output name."
        )
    cause = "it has changed since wuc wrote it" if is_listed(path) else "wuc did not write it"
    raise InputError(
        f"{path}: would be replaced, but {cause}. Move it, or choose another output name."
    )


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Check the files that are to be written into a folder, before the long work."""
    if ending(folder) in _FILE_ENDINGS and not folder.is_dir():
        raise InputError(
            f"{folder}: -o is a folder here, since there are several files to write. "
            f"Give one such as {folder.with_name(stem(folder))}."
        )
    for name in names:
        check_output(folder / name)


def check_sidecar(path: Path, kinds: Sequence[str], owner: Path | None = None) -> None:
    """Refuse to replace a JSON file from another program, or one that another result needs."""
    check_output(path)
    with writing(path):
        kind = record_kind(path)
        if kind is None:
            return
        others = [path.with_suffix(end) for end in TABLE_ENDINGS]
        others += path.parent.glob(f"{glob.escape(path.stem)}_stat-*") if kind in MAP_KINDS else []
        users = [other for other in others if other.exists() and other != owner]
        if kind not in kinds and users:
            raise InputError(
                f"{path}: would be replaced, but is the sidecar of {users[0]}. "
                "Choose another output name."
            )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Nothing was changed. "
            "Free some space or choose another place."
        ) from error


def _plain(value: Any) -> Any:
    """The value with arrays as lists and None for NaN, which JSON lacks."""
    if isinstance(value, np.ndarray):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return (
            value.tolist()
            if finite
            else np.where(np.isfinite(value), value, np.array(None)).tolist()
        )
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_text(content: dict[str, Any]) -> str:
    """Indented JSON, but for the long `arrays`, which stay on one line."""
    head = json.dumps(_plain({k: v for k, v in content.items() if k != "arrays"}), indent=2)
    if "arrays" not in content:
        return head + "\n"
    return f'{head[:-2]},\n  "arrays": {json.dumps(_plain(content["arrays"]))}\n}}\n'


class Outputs:
    """A set of files that take their names together, in the order written, once all are whole.

    Until then each is a hidden `.part` file beside its place, removed if anything goes wrong.
    """

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}
        self._made_folders: list[Path] = []

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and self._staged:
                self._commit()
        finally:
            for part in self._staged.values():
                with suppress(OSError):
                    part.unlink()
            for folder in self._made_folders if kind else ():
                with suppress(OSError):
                    folder.rmdir()

    def _commit(self) -> None:
        to_list = {
            path: part
            for path, part in self._staged.items()
            if not _is_named(path) or is_listed(path)
        }
        with writing(next(iter(self._staged))):
            enter_in_ledgers(to_list)
        for path, part in self._staged.items():
            with writing(path):
                part.replace(path)
            current_record().outputs.append(path)
            detail(f"Wrote {path}")

    @contextmanager
    def open(self, path: Path) -> Iterator[IO[bytes]]:
        check_output(path)
        if path.absolute() in self._staged:
            raise InputError(f"{path}: two outputs would take this name. Give each its own stem.")
        part = path.with_name(f".{path.name[:100]}.{secrets.token_hex(6)}.part")
        with writing(path):
            self._made_folders[:0] = [folder for folder in path.parents if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            self._staged[path.absolute()] = part
            with part.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())

    def write(self, path: Path, content: bytes | str) -> None:
        with self.open(path) as file:
            file.write(content if isinstance(content, bytes) else content.encode(errors="replace"))

    def write_npz(self, path: Path, arrays: dict[str, Any], provenance: dict[str, Any]) -> None:
        with self.open(path) as file:
            np.savez(file, **arrays, **npz_provenance(provenance))

    def write_provenance(
        self, path: Path, provenance: dict[str, Any], owner: Path | None = None
    ) -> None:
        check_sidecar(path, [provenance["kind"]], owner)
        self.write(path, json_text(provenance))

    def write_sidecar(self, path: Path, provenance: dict[str, Any]) -> None:
        """The JSON beside a table or image. Write it first, so that it is never the one missing."""
        self.write_provenance(sidecar_of(path), provenance, path)


def npz_provenance(provenance: dict[str, Any]) -> dict[str, Any]:
    return {
        "format_version": np.array(provenance["format_version"]),
        "provenance": np.array(json_text(provenance)),
    }
