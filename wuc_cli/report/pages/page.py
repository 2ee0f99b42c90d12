"""One HTML page that needs no network and no other file."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from wuc_cli.core.results import Table
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import figure_bytes
from wuc_cli.report.pages.methods import Methods

_MOST_ROWS = 400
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

    def html(self) -> str:
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        environment.filters["cell"] = cell_text
        template = environment.from_string(
            files(__package__).joinpath("page.html").read_text("utf-8")
        )
        return template.render(page=self, record=self.provenance, most_rows=_MOST_ROWS)


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}".replace("-", "−")
    return f"{value:,}" if type(value) is int else str(value)
