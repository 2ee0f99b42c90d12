"""Several models as a folder of labelled squares, one file for each."""

import re
from dataclasses import replace
from pathlib import Path

from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError
from wuc_cli.formats.outputs import Outputs
from wuc_cli.record import note
from wuc_cli.results.rdms.writing import stage_rdms


def write_model_folder(models: RdmSet, folder: Path) -> None:
    """Write each of the `regions` as `NAME.tsv`, with its sidecar."""
    names = models.regions if len(models.regions) > 1 else (models.name,)
    stems = [re.sub(r"[^\w.+-]|^[.-]", "_", name)[:100] or "model" for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        raise InputError(
            f"{folder}: two layers would get the same file name. Write them into one .npz file."
        )
    with Outputs() as outputs:
        for row, (name, stem) in enumerate(zip(names, stems, strict=True)):
            if stem != name:
                note(f"In file names, {name} is called {stem}.")
            model = replace(
                models, regions=(name,), distances=models.distances[[row]], errors=models.errors[:1]
            )
            stage_rdms(outputs, model, [folder / f"{stem}.tsv"], matrix=True)
