"""What is to be done for a study. It holds paths and settings only, so it can travel to workers."""

from dataclasses import dataclass
from pathlib import Path

from wuc_cli.settings import GlmSettings, GroupSettings, RdmSettings, RegionSettings, SphereSettings
from wuc_cli.sources.bold.tables import RunFiles

DEFAULT_RADIUS = "9mm"


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which data to take. Labels are without their `sub-` or `ses-`.

    `filters` holds the labels that each further entity may have.
    """

    dataset: Path
    derivatives: Path | None = None
    first_level: str | None = None
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    task: str | None = None
    space: str | None = None
    filters: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def session_label(self) -> str:
        """How file names call the chosen sessions."""
        return "and".join(sorted(self.sessions))


@dataclass(frozen=True, kw_only=True)
class GroupDesign:
    """What the group level tests besides the models. Each field is the option of the same name."""

    participants: Path | None = None
    effect: str | None = None
    covariates: tuple[str, ...] = ()
    minus_session: tuple[str, ...] = ()
    pool_sessions: bool = False
    compare_regions: tuple[str, ...] = ()
    smooth: float = 0.0
    tfce: bool = False


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What to do with each subject, and with the group. All paths are absolute."""

    output: Path
    models: tuple[Path, ...]
    square_model: bool
    select: tuple[str, ...]
    glm: GlmSettings
    regions: RegionSettings
    rdm: RdmSettings
    spheres: SphereSettings | None
    memory: str | None
    group: GroupSettings
    threads: int | None
    command: str | None
    rename: tuple[str, ...] = ()
    assume_aligned: bool = False
    order: Path | None = None
    controls: tuple[Path, ...] = ()
    design: GroupDesign = GroupDesign()


@dataclass(frozen=True)
class BoldRun:
    """`sidecars` are listed so that a run is fitted again when one appears or goes."""

    files: RunFiles
    mask: Path | None
    sidecars: tuple[Path, ...]


@dataclass(frozen=True)
class Subject:
    """`entities` follow the label in file names. `problem` says why the subject cannot be run."""

    label: str
    entities: str
    runs: tuple[BoldRun, ...] = ()
    first_level: tuple[Path, ...] = ()
    problem: str | None = None

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    def prefix(self, output: Path) -> Path:
        return output / self.name / "_".join(filter(None, (self.name, self.entities)))
