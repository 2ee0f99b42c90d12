"""Paths in which `{subject}` stands for the label of the subject whose data are analysed."""

import glob
import re
from dataclasses import dataclass
from pathlib import Path

from wuc_cli.errors import InputError
from wuc_cli.formats.hemispheres import is_there, joint_name
from wuc_cli.formats.paths import LABEL, ending, expand, refuse_repeats, stem, subject_of
from wuc_cli.settings import PathLike, Paths, Source, as_list

PLACEHOLDER = "{subject}"
_ENTITY = r"(?:sub-)?\{subject\}"


def is_personal(path: object) -> bool:
    return isinstance(path, str | Path) and PLACEHOLDER in str(path)


def expand_shared(paths: Paths) -> list[Path]:
    """As `expand`, but paths with `{subject}` stay as they are until a subject is known."""
    return [
        path
        for given in as_list(paths)
        for path in ([Path(given).expanduser()] if is_personal(given) else expand(given))
    ]


def without_subject(pattern: Path) -> Path:
    """The path that names a file for everyone: sub-{subject}_vt.nii is vt.nii."""
    parts = [*pattern.parent.parts, stem(pattern)]
    names = [re.sub(rf"^{_ENTITY}[_.-]*|[_.-]?{_ENTITY}", "", part) for part in parts]
    *folders, name = [name for name in names if name] or ["subject"]
    return Path(*folders, (name if name.strip("/.") else "subject") + ending(pattern))


@dataclass(frozen=True)
class Owner:
    """Whose data are analysed. `label` is None where unknown, and `cure` then says what to do."""

    label: str | None
    origin: object
    cure: str = "Put sub-LABEL in its name."

    @classmethod
    def of_source(cls, source: Source) -> "Owner":
        paths = expand(source.paths)
        labels = (re.findall(rf"(?:^|[_./])sub-({LABEL})", path.as_posix()) for path in paths)
        label = next((found[-1] for found in labels if found), None)
        return cls(
            source.subject.removeprefix("sub-")
            if source.subject
            else label or subject_of(paths[0].absolute()),
            paths[0],
            "Give the label with --subject.",
        )

    def files(self, paths: Paths, what: str) -> dict[Path, Path]:
        """This subject's files, each with the path that gives it the same name in all subjects."""
        pairs = [
            pair
            for path in expand_shared(paths)
            for pair in (self._matches(path, what) if is_personal(path) else [(path, path)])
        ]
        refuse_repeats([file for file, _ in pairs], what)
        return dict(pairs)

    def file(self, path: PathLike | None, what: str) -> Path | None:
        """The one file that an option names, if it is given."""
        if not path or not is_personal(path):
            return Path(path) if path else None
        first, *others = self.files(path, what)
        if len(others) == 1 and (both := joint_name(first, others[0])):
            return both
        if others:
            raise InputError(f"{path}: matches both {first} and {others[0]}. Name one file.")
        return first

    def _matches(self, pattern: Path, what: str) -> list[tuple[Path, Path]]:
        if self.label is None:
            raise InputError(
                f"{pattern}: has {PLACEHOLDER}, but nothing says whose data {self.origin} holds. "
                f"{self.cure}"
            )
        filled = Path(str(pattern).replace(PLACEHOLDER, self.label))
        if is_there(filled) or filled.is_symlink():
            return [(filled, without_subject(pattern))]
        wildcards = str(pattern).replace(PLACEHOLDER, glob.escape(self.label))
        # A wildcard beside the label must not make sub-1 take the files of sub-10.
        label = re.compile(
            rf"(?<![A-Za-z0-9])(?<!ses-)(?<!run-){re.escape(self.label)}(?![A-Za-z0-9])"
            if re.search(r"(?<![A-Za-z0-9])\{subject\}(?![A-Za-z0-9])", str(pattern))
            else rf"(?<![0-9]){re.escape(self.label)}(?![0-9])"
        )
        lead = "(?<=sub-)" if f"sub-{PLACEHOLDER}" in str(pattern) else ""
        label = re.compile(lead + label.pattern)
        matches = expand(wildcards) if glob.glob(wildcards, recursive=True) else []  # noqa: PTH207
        if not (matches := [path for path in matches if label.search(str(path))]):
            raise InputError(
                f"{filled}: no such file, so sub-{self.label} lacks {what} that {pattern} asks "
                f"for. Add the file, or leave sub-{self.label} out."
            )
        return [
            (path, without_subject(Path(label.sub(PLACEHOLDER, str(path))))) for path in matches
        ]
