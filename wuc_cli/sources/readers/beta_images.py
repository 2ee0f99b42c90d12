"""4-D beta images, one a run."""

from pathlib import Path

from wuc_cli.errors import InputError, counted
from wuc_cli.formats.images.reading import Image, open_image
from wuc_cli.formats.paths import expand, is_image, label_runs, pair_with_runs
from wuc_cli.formats.tables.reading import read_names
from wuc_cli.record import note
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import Beta, FirstLevel, Run
from wuc_cli.sources.mix_ups import refuse_bold, refuse_region, refuse_residuals
from wuc_cli.sources.naming import with_order_origin
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.run_designs import read_design_table


def read(paths: list[Path], source: Source) -> FirstLevel:
    # A glob catches both halves of a .hdr/.img or HEAD/BRIK pair.
    by_data = {(image := open_image(path)).data_path: image for path in paths}
    images = list(by_data.values())
    labels, named = label_runs([image.path for image in images])
    files = expand(source.conditions) or expand(source.design)
    if all(image.count == 1 for image in images):
        refuse_region(images[0])
        raise InputError(
            f"{paths[0]}: has one volume, but a beta image holds all of a run's conditions. List "
            "3-D images in a table with the columns run, condition and path, and give that."
        )
    if not files:
        refuse_bold(images[0])
        raise InputError(
            f"{paths[0]}: its volumes have no names. Give --conditions FILE, with one name on "
            "each line."
        )
    if len(files) == 1:
        files *= len(images)
    files = pair_with_runs(files, labels, "--conditions", named=named)
    if not source.conditions:
        note("With no --conditions, the volumes are named by the design's columns.")
    runs = []
    for label, image, file in zip(labels, images, files, strict=True):
        names = _volume_names(image, file, source)
        runs.append(Run(label, tuple(Beta(name, image.path, i) for i, name in enumerate(names))))
    return with_order_origin(FirstLevel("beta images", paths[0], tuple(runs), named_runs=named))


def _volume_names(image: Image, file: Path, source: Source) -> list[str]:
    try:
        names = read_names(file, image.count) if source.conditions else read_design_table(file)[0]
    except InputError:
        refuse_bold(image)
        raise
    if len(names) != image.count:
        refuse_bold(image)
        refuse_residuals(image, len(names), source)
        raise InputError(
            f"{image.path}: has {counted(image.count, 'volume')}, but {file} has "
            f"{counted(len(names), 'name')}. Name every volume with --conditions, nuisance "
            "regressors too, and choose among them with --select."
        )
    return names


READER = Reader(lambda paths, _: all(map(is_image, paths)), read, ("conditions",))
# Images whose volumes the user names are taken as such, whatever labels they bear inside.
NAMED_READER = Reader(
    lambda paths, source: bool(source.conditions) and READER.recognises(paths, source),
    read,
    READER.options,
)
