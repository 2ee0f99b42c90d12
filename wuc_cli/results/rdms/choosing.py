"""Choosing among the matrices in a file before any is checked, since files hold more than RDMs."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wuc_cli.core.pairs import is_symmetric
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.reading import header_key
from wuc_cli.record import note
from wuc_cli.results.rdms.squares import Square


@dataclass(frozen=True)
class Candidate:
    """What may be an RDM: its matrix, or why it has none.

    `incidental` marks a variable of a MATLAB or NumPy file that nothing declares to be an RDM.
    """

    name: str
    content: Square | InputError
    region: str = ""
    incidental: bool = False

    @property
    def square(self) -> Square:
        if isinstance(self.content, InputError):
            raise self.content
        return self.content


def choose(candidates: Iterable[Candidate], path: Path, wanted: str | None) -> list[Candidate]:
    """Those of the `wanted` name; where none has it, all but those that are plainly no RDMs."""
    candidates = list(candidates)
    if wanted and (matches := named(candidates, wanted)):
        return matches
    kept: list[Candidate] = []
    others: list[Candidate] = []
    for candidate in candidates:
        is_other = candidate.incidental and not _resembles_rdm(candidate)
        (others if is_other else kept).append(candidate)
    if kept and others:
        note(
            f"{path}: these are not RDMs, and are left out: "
            f"{listing(dict.fromkeys(c.name for c in others), 6)}."
        )
    return kept or others


def named(candidates: list[Candidate], wanted: str) -> list[Candidate]:
    """By their whole name, or else by the end of one, as a rater's is in `rdmutv_able_fly`."""
    if exact := [c for c in candidates if wanted in (c.name, c.region)]:
        return exact
    ending = [c for c in candidates if header_key(c.name).endswith(f"_{header_key(wanted)}")]
    return ending if len({candidate.name for candidate in ending}) == 1 else []


def _resembles_rdm(candidate: Candidate) -> bool:
    """A picture is neither symmetric nor 0 on its diagonal; a faulty RDM is one of the two."""
    if isinstance(candidate.content, InputError):
        return False
    square = candidate.content
    return not square.has_diagonal or is_symmetric(np.nan_to_num(square.values))
