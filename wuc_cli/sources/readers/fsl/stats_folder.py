"""Where FILM's images lie in a FEAT folder: FSL's own place, or those of the HCP's pipelines."""

from dataclasses import dataclass
from pathlib import Path

from wuc_cli.errors import InputError
from wuc_cli.formats.paths import find_image
from wuc_cli.record import note

_GRAYORDINATES, _VOLUME = "GrayordinatesStats", "StandardVolumeStats"
HCP_FOLDERS = (_GRAYORDINATES, _VOLUME)


@dataclass(frozen=True)
class StatsFolder:
    path: Path

    @classmethod
    def of(cls, feat: Path, given: Path) -> "StatsFolder":
        """`given` is what the user named, which may be one of the HCP's folders itself."""
        if given.name in HCP_FOLDERS:
            return cls(given)
        present = [name for name in ("stats", *HCP_FOLDERS) if (feat / name).is_dir()]
        if not present and (feat / "ParcellatedStats").is_dir():
            raise InputError(
                f"{feat}: was fitted to parcels, which have no patterns. Run the HCP's first "
                "level without a parcellation."
            )
        if len(present) > 1:
            note(
                f"Of {' and '.join(present)}, {present[0]} is read. For the other, name that "
                "folder in each FEAT folder."
            )
        return cls(feat / (present[0] if present else "stats"))

    @property
    def is_hcp(self) -> bool:
        return self.path.name in HCP_FOLDERS

    def image(self, name: str) -> Path:
        if self.path.name != _GRAYORDINATES:
            return find_image(self.path / name)
        series, scalars = (self.path / f"{name}.{kind}.nii" for kind in ("dtseries", "dscalar"))
        return scalars if scalars.exists() and not series.exists() else series
