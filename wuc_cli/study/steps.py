"""Steps that are skipped when they are finished and nothing they rest on has changed."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wuc_cli.formats.outputs import Outputs
from wuc_cli.record import Record, recording
from wuc_cli.version import __version__

STATE_FOLDER = ".wuc"


def signatures(paths: Iterable[Path]) -> dict[str, list[int] | None]:
    """Each file's size and time of change, as make would judge it; None where it is absent."""
    found = {str(path.absolute()): path.stat() if path.exists() else None for path in paths}
    return {name: s and [s.st_size, s.st_mtime_ns] for name, s in found.items()}


def state_path(prefix: Path, name: str) -> Path:
    return prefix.parent / STATE_FOLDER / f"{prefix.name}_{name}"


def stamped_key(prefix: Path, step: str) -> str:
    """The version of wuc and the settings with which a step was finished; empty if unknown."""
    try:
        return str(json.loads(state_path(prefix, f"{step}.json").read_text())["key"])
    except (OSError, ValueError, KeyError, TypeError):
        return ""


@dataclass(frozen=True)
class Step:
    """`settings` are everything but file contents that the result depends on, by their repr."""

    name: str
    prefix: Path
    settings: Any
    work: Callable[[], object]
    after: str | None = None

    @property
    def _stamp(self) -> Path:
        return state_path(self.prefix, f"{self.name}.json")

    @property
    def _key(self) -> str:
        return f"{__version__} {self.settings!r}"

    def is_current(self) -> bool:
        try:
            stamp = json.loads(self._stamp.read_text())
            return bool(
                stamp["key"] == self._key
                and stamp["files"] == signatures(map(Path, stamp["files"]))
            )
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def run(self, record: Record) -> None:
        """Do the work, then stamp it with every file that it read and wrote."""
        self._stamp.unlink(missing_ok=True)
        with recording(record):
            self.work()
            stamp = {"key": self._key, "files": signatures([*record.inputs, *record.outputs])}
            with Outputs() as outputs:
                outputs.write(self._stamp, json.dumps(stamp))


def pending(steps: list[Step]) -> list[Step]:
    """The steps that a run would do now."""
    due: dict[str, Step] = {}
    for step in steps:
        if step.after in due or not step.is_current():
            due[step.name] = step
    return list(due.values())
