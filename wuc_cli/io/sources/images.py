"""4-D beta images, one a run."""

from pathlib import Path

from wuc_cli.errors import InputError, counted
from wuc_cli.io.first_level import Beta, FirstLevel, Run
from wuc_cli.io.images import open_image
from wuc_cli.io.paths import expand, label_runs, pair_with_runs, stem
from wuc_cli.io.run_designs import read_design_table
from wuc_cli.io.sources.naming import with_order_origin
from wuc_cli.io.tables import read_names
from wuc_cli.record import note
from wuc_cli.settings import Source


def read(paths: list[Path], source: Source) -> FirstLevel:
    # A glob catches both halves of a .hdr/.img or HEAD/BRIK pair.
    by_data = {(image := open_image(path)).data_path: image for path in paths}
    images = list(by_data.values())
    labels, named = label_runs([image.path for image in images])
    files = expand(source.conditions) or expand(source.design)
    if all(image.count == 1 for image in images):
        raise InputError(
            f"{paths[0]}: has one volume, but a beta image holds all of a run's conditions. List "
            "3-D images in a table with the columns run, condition and path, and give that."
        )
    if not files:
        is_bold = stem(paths[0]).endswith("bold")
        cure = (
            "Fit a GLM with `wuc glm` first." if is_bold else "Give --conditions FILE, one a line."
        )
        raise InputError(f"{paths[0]}: its volumes have no names. {cure}")
    if len(files) == 1:
        files *= len(images)
    files = pair_with_runs(files, labels, "--conditions", named=named)
    if not source.conditions:
        note("With no --conditions, the volumes are named by the design's columns.")
    runs = []
    for label, image, file in zip(labels, images, files, strict=True):
        names = read_names(file, image.count) if source.conditions else read_design_table(file)[0]
        if len(names) != image.count:
            raise InputError(
                f"{image.path}: has {counted(image.count, 'volume')}, but {file} has "
                f"{counted(len(names), 'name')}. Name every volume with --conditions, nuisance "
                "regressors too, and choose among them with --select."
            )
        runs.append(Run(label, tuple(Beta(name, image.path, i) for i, name in enumerate(names))))
    return with_order_origin(FirstLevel("beta images", paths[0], tuple(runs), named_runs=named))
