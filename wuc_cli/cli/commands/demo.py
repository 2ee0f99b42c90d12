import shlex
from contextlib import chdir
from pathlib import Path
from typing import Annotated

import typer

from wuc_cli.cli.declaring import CALLED_BY_WUC, argument
from wuc_cli.errors import InputError

EXAMPLE = "wuc demo"
_MARKER = ".wuc-demo"
_PACKAGE = Path(__file__).parents[2]
_REGIONS = "--atlas sample_data/atlas.nii.gz --labels sample_data/atlas.tsv"
_MODELS = "--model sample_data/models/*.tsv"


def _copy_sample(folder: Path) -> None:
    from wuc_cli.formats.outputs import Outputs, writing

    # Inside the package when it is installed, and beside it in a checkout.
    sample = next(
        p for p in (_PACKAGE / "sample_data", _PACKAGE.parent / "sample_data") if p.is_dir()
    )
    with writing(folder), Outputs() as outputs:
        taken = [folder / name for name in ("sample_data", "results") if (folder / name).exists()]
        if not (folder / _MARKER).exists():
            if taken:
                raise InputError(
                    f"{taken[0]}: exists, and is not from a demo. Name another folder."
                )
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _MARKER).touch()
        for file in sorted(path for path in sample.rglob("[!.]*") if path.is_file()):
            target, content = folder / "sample_data" / file.relative_to(sample), file.read_bytes()
            if not (target.is_file() and target.read_bytes() == content):
                outputs.write(target, content)


def demo(
    context: typer.Context,
    folder: Annotated[
        Path,
        argument(
            "The folder for the sample data and their results. The default is wuc-demo.", "DIR"
        ),
    ] = Path("wuc-demo"),
    threads: int | None = None,
    quiet: bool = False,
) -> None:
    """Analyse a small simulated study, showing each command."""
    _copy_sample(folder)
    typer.echo("A simulated study. The model `category` is true in the region `signal`;")
    typer.echo(f"the region `noise` has none.\n\n$ cd {shlex.quote(str(folder))}")
    wuc = context.find_root().command
    with chdir(folder):
        subjects = sorted(path.name for path in Path("sample_data").glob("sub-*"))
        lines = [f"rdm sample_data/{name} {_REGIONS} -o results/{name}.npz" for name in subjects]
        lines[0] += f" results/{subjects[0]}.tsv --save-v results/{subjects[0]}_v.tsv"
        lines.append(f"compare results/{subjects[0]}.npz {_MODELS}")
        lines.append(f"group results/sub-*.npz {_MODELS} -o results/group")
        general = ["--quiet"] * quiet + [f"--threads={threads}"] * bool(threads)
        for line in lines:
            typer.echo(f"$ wuc {line}")
            words = [*line.split(), *general]
            if status := wuc.main(words, "wuc", standalone_mode=False, obj=CALLED_BY_WUC):
                raise typer.Exit(status)
    typer.echo(f"\nOpen {folder / 'results' / 'group' / 'report.html'} in a browser.")
