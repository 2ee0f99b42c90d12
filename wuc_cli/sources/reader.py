"""What a reader of first levels declares of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from wuc_cli.settings import Source
from wuc_cli.sources.first_level import FirstLevel


@dataclass(frozen=True)
class Reader:
    """One kind of SOURCE.

    Attributes
    ----------
    recognises
        Whether these paths, with these options, are of its kind. It looks no deeper than it must.
    options
        The fields of `Source` that it takes, besides those that apply to every SOURCE.
    sign
        What a folder of its kind holds, for the message that none was recognised.
    """

    recognises: Callable[[list[Path], Source], bool]
    read: Callable[[list[Path], Source], FirstLevel]
    options: tuple[str, ...] = ()
    sign: str = ""
