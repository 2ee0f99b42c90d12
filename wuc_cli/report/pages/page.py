"""One HTML page that needs no network and no other file."""

import base64
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from wuc_cli.analysis.bias import has_correlation_distances, is_correlation_distance
from wuc_cli.core.comparison.measures import MEASURES, column_name, method_title
from wuc_cli.core.results import Table
from wuc_cli.record import current_record
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import figure_bytes
from wuc_cli.report.pages.methods import Methods

_MOST_ROWS = 400
_WORDS = {
    "rdm": "RDM",
    "ci": "CI",
    "sem": "SEM",
    "se": "SE",
    "fwe": "FWE",
    "mm3": "(mm³)",
    "mm2": "(mm²)",
}
_SCREEN_DPI, _PIXELS_PER_POINT = 170, 1.75  # type of 7 points is then shown 12 pixels high


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str
    width: int

    @classmethod
    def of(cls, sheet: Sheet, caption: str) -> "Picture":
        png = base64.b64encode(figure_bytes(sheet.finished(), dpi=_SCREEN_DPI)).decode()
        return cls(caption, png, round(_PIXELS_PER_POINT * sheet.width))


@dataclass
class Page:
    """Every string is plain text, and is escaped on its way into the page."""

    title: str
    provenance: dict[str, Any]
    methods: Methods
    findings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    checks: dict[str, Table] = field(default_factory=dict)
    check_pictures: list[Picture] = field(default_factory=list)
    earlier_warnings: Sequence[str] = ()
    heading: str = "Finding"  # only where a test was made
    _n_said_before: int = field(default_factory=lambda: len(current_record().messages), init=False)

    def _messages(self, key: str, level: int) -> list[str]:
        """The result's notes or warnings, and those that drawing its figures has added."""
        said_since = list(current_record().messages.items())[self._n_said_before :]
        added = [text for text, own_level in said_since if own_level == level]
        return list(dict.fromkeys([*self.provenance.get(key, ()), *added]))

    def html(self) -> str:
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        environment.filters.update(cell=cell_text, heading=column_heading)
        template = environment.from_string(
            files(__package__).joinpath("page.html").read_text("utf-8")
        )
        settings = self.provenance.get("settings", {})
        return template.render(
            page=self,
            record=self.provenance,
            has_correlations=is_correlation_distance(settings)
            or has_correlation_distances(settings),
            most_rows=_MOST_ROWS,
            notes=self._messages("notes", logging.INFO),
            warnings=[*self._messages("warnings", logging.WARNING), *self.earlier_warnings],
        )


def column_heading(name: str) -> str:
    """A column's name in words, as far as they are short enough for a table."""
    titles = {column_name(method): method_title(method) for method in MEASURES}
    return titles.get(name) or " ".join(_WORDS.get(word, word) for word in name.split("_"))


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}".replace("-", "−")
    return f"{value:,}" if type(value) is int else str(value)
