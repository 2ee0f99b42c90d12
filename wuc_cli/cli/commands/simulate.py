from typing import Annotated

from wuc_cli.cli import options as o
from wuc_cli.cli.declaring import option

EXAMPLE = "wuc simulate --model models/category.tsv --subjects 10 --spatial-kernel 2 -o study"
STUDY = "Study"


def simulate(
    model: o.Models,
    output: o.FolderOutput,
    noise: o.NoiseOptions,
    subjects: Annotated[int, option(STUDY, "The number of subjects.", metavar="N")] = 1,
    runs: Annotated[int, option(STUDY, "The number of runs per subject.", metavar="M")] = 8,
    voxels: Annotated[int, option(STUDY, "The number of voxels per region.", metavar="P")] = 160,
    time_points: Annotated[
        int,
        option(
            STUDY,
            "The number of residual volumes per run. Give 0 to write no residuals.",
            metavar="T",
        ),
    ] = 100,
    signal: Annotated[
        float,
        option(
            STUDY,
            "The strength of the signal, as the norm of the true RDM. The noise has the variance "
            "1.",
            metavar="S",
        ),
    ] = 0.3,
    square_model: o.SquareModel = False,
    seed: o.Seed = 0,
    surface: Annotated[
        o.Files,
        option(
            STUDY,
            "Write the study on these meshes, one for each hemisphere, with discs as its regions. "
            "The word fsaverage5 stands for that template.",
            metavar="MESH...",
        ),
    ] = None,
) -> None:
    """Write a study with known truth: a region for each model, and one of pure noise."""
    from wuc_cli.analysis.simulate import simulate_study

    simulate_study(
        model,
        output,
        subjects=subjects,
        runs=runs,
        voxels=voxels,
        time_points=time_points,
        signal=signal,
        noise=noise,
        square_model=square_model,
        seed=seed,
        surface=surface or (),
    )
