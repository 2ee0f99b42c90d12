"""The files that make the output folder a BIDS derivative dataset."""

import re
from pathlib import Path

from wuc_cli.errors import InputError
from wuc_cli.formats.outputs import Outputs, json_text, named_by_user
from wuc_cli.formats.text import read_json
from wuc_cli.record import Record, recording, warn
from wuc_cli.version import __version__

# The BIDS validator does not honour a slash at the end of a pattern.
_OUTSIDE_THE_SPECIFICATION = (
    "group",
    "sub-*/*_glm",
    "sub-*/sub-*.json",
    "*_rdm.*",
    "*_scores.*",
    "*_statmap.*",
)


def check_output_folder(output: Path, dataset: Path) -> None:
    description = output / "dataset_description.json"
    with recording(Record()):
        foreign = description.exists() and "'wuc'" not in str(
            read_json(description).get("GeneratedBy")
        )
    if foreign or output.resolve() == dataset.resolve():
        raise InputError(
            f"{output}: is another dataset. Give a folder of its own, such as derivatives/wuc."
        )


def describe_dataset(output: Path, dataset: Path) -> None:
    """Every job of an array writes the same bytes, whole, so their order does not matter."""
    description = {
        "Name": "Representational similarity analysis",
        "BIDSVersion": "1.10.1",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "wuc", "Version": __version__}],
        "SourceDatasets": [{"URL": dataset.resolve().as_uri()}],
    }
    contents = {
        ".bidsignore": "".join(f"{pattern}\n" for pattern in _OUTSIDE_THE_SPECIFICATION),
        "dataset_description.json": json_text(description),
    }
    with Outputs() as outputs:
        for name, text in contents.items():
            if not (output / name).exists():  # users add to both
                outputs.write(output / name, text)
    try:
        _update_descriptions(output)
    except (InputError, OSError) as error:
        warn(f"The description of {output} could not be brought up to date. {error}")


def _update_descriptions(output: Path) -> None:
    """Mend our own entries as an earlier version wrote them, and keep all that users added."""
    ignore_file, description_file = output / ".bidsignore", output / "dataset_description.json"
    patterns = ignore_file.read_bytes()
    mended = re.sub(rb"(?m)^(group|sub-\*/\*_glm)/(?=\r?$)", rb"\1", patterns)
    with recording(Record()):
        description = read_json(description_file)
    makers = description.get("GeneratedBy")
    outdated = [
        maker
        for maker in (makers if isinstance(makers, list) else [])
        if isinstance(maker, dict)
        and maker.get("Name") == "wuc"
        and maker.get("Version") != __version__
    ]
    for maker in outdated:
        maker["Version"] = __version__
    with named_by_user(ignore_file, description_file), Outputs() as outputs:
        if mended != patterns:
            outputs.write(ignore_file, mended)
        if outdated:
            outputs.write(description_file, json_text(description))
