"""No command replaces a file that wuc did not write, and every command reruns over its own."""

import shutil
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support.bids_study import write_bids
from tests.support.studies import Study, save
from wuc_cli.formats.authorship import LEDGER
from wuc_cli.formats.outputs import Outputs

FUNC = "raw/derivatives/fmriprep/sub-01/func"
GLM = f"glm {FUNC}/*_bold.nii.gz --events raw/sub-01/func/*.tsv -o out"
COMMANDS = {
    "glm": GLM,
    "simulate": "simulate --model model.tsv --runs 2 --voxels 8 --time-points 5 -o out",
    "group": "group rdm-*.npz --model model.tsv -o out",
    "searchlight": f"searchlight {Study.arguments} --radius 1vox --model model.tsv --method wuc "
    "-o out/x --report",
    "group-maps": "group-maps map-*.nii -o out/x",
    "rdm": f"rdm {Study.arguments} -o out/named.tsv --report",
    "bids": "bids raw out participant --model models/true.tsv",
}
NOT_REPLACED = {"named.tsv", "dataset_description.json"}


@pytest.fixture
def inputs(study, rng):
    write_bids("raw", 1, runs=("task-x_run-1", "task-x_run-2"))
    for subject in range(4):
        save(f"map-{subject}.nii", 1 + rng.normal(size=(3, 3, 3)))
        distances = study.model[None] + rng.normal(size=10)
        names = {"regions": ["all"], "conditions": study.names}
        np.savez(f"rdm-{subject}.npz", distances=distances, sigma_k=np.eye(5), **names)


def results(folder="out"):
    paths = (path for path in sorted(Path(folder).rglob("[!.]*")) if path.is_file())
    return [path for path in paths if ".wuc" not in path.parts and path.name not in NOT_REPLACED]


def drop_ledgers(folder="out"):
    """What is left is what 1.0.0 wrote."""
    for ledger in Path(folder).rglob(LEDGER):
        ledger.unlink()


def put_own_file(path):
    if path.name.endswith(".nii.gz"):  # an edited copy, which keeps our header
        image = nib.load(path)
        nib.Nifti1Image(image.get_fdata() + 1, image.affine, image.header).to_filename(path)
    else:
        path.write_text('{"kind": "mine"}' if path.suffix == ".json" else "index\tname\n1\tmine\n")
    return path.read_bytes()


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_rerun_over_their_own_files_and_keep_all_others(wuc, inputs, name, monkeypatch):
    for page in ("pages.group.group_report", "pages.maps.group_maps_report"):  # slow to draw
        monkeypatch.setattr(f"wuc_cli.report.{page}", once(page))

    def run():
        shutil.rmtree("out/sub-01/.wuc", ignore_errors=True)  # or `bids` would skip its steps
        return wuc.run(COMMANDS[name])

    assert run().status == 0
    drop_ledgers()
    assert run().status == 0
    drop_ledgers()
    assert len(results()) > 1
    for path in results():
        ours, mine = path.read_bytes(), put_own_file(path)
        found = run()
        assert (found.status, path.read_bytes()) == (2, mine), path
        assert "would be replaced, but wuc did not write it" in found.err
        path.write_bytes(ours)
        drop_ledgers()


def once(name):
    """The report function of this name, drawing its page on the first call only."""
    module, function = name.rsplit(".", 1)
    draw, pages = getattr(import_module(f"wuc_cli.report.{module}"), function), []

    def report(*arguments):
        if not pages:
            pages.append(draw(*arguments))
        return pages[0]

    return report


def test_an_edited_result_is_kept_until_it_is_moved(wuc, inputs):
    wuc(GLM)
    table = Path("out/betas.tsv")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    wuc.refuses(GLM, saying=["betas.tsv", "has changed since wuc wrote it", "Move it"])
    table.rename("out/edited.tsv")
    wuc(GLM)


def test_a_copy_of_one_of_our_images_is_the_users_too(wuc, inputs):
    Path("out").mkdir()
    shutil.copy(SAMPLE / "sub-01/mask.nii.gz", "out")
    wuc.refuses(GLM, saying=["mask.nii.gz", "did not write"])


def test_a_link_to_unfetched_data_is_kept(wuc, inputs):
    Path("out").mkdir()
    Path("out/mask.nii.gz").symlink_to("../.git/annex/objects/absent")
    wuc.refuses(GLM, saying=["mask.nii.gz", "datalad get"])


def test_a_first_level_of_the_first_release_is_ours(wuc, inputs):
    shutil.copytree(ROOT / "tests/fixtures/format-1/first-level", "out")
    wuc(GLM)
    assert "run-03" not in Path("out/betas.tsv").read_text()


@pytest.mark.parametrize("n_renamed", [0, 1, 5])
def test_a_run_that_stopped_between_two_files_can_be_repeated(wuc, inputs, monkeypatch, n_renamed):
    wuc(GLM)
    rename, done = Path.replace, []

    def failing(part, path):
        if len(done) == n_renamed:
            raise OSError("stopped")
        done.append(rename(part, path))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        assert wuc.run(GLM, "--noise-model ols").status == 2
    wuc(GLM)


def test_files_named_outright_are_replaced_and_leave_no_ledger(wuc, study):
    names = ["r.tsv", "r.npz", "v.npz", "regions.csv", "r.html", "spheres.npz"]
    names += ["api.tsv", "api.npz", "api.svg"]
    for name in names:
        Path(name).write_text("mine")
    saved = "--save-v v.npz --save-regions regions.csv --report r.html"
    wuc("rdm", study.arguments, "-o r.tsv r.npz", saved)
    wuc_cli.write_table(wuc_cli.compare_rdms("r.npz", "model.tsv"), "api.tsv")
    wuc_cli.write_rdms(wuc_cli.read_rdms("r.npz")[0], "api.npz")
    wuc_cli.plot_rdms("r.npz", "api.svg", kind="rdm")
    source = wuc_cli.Source("run-*_betas.nii", conditions="conditions.txt")
    spheres, settings = wuc_cli.SphereSettings(radius="1vox"), wuc_cli.RdmSettings(noise="none")
    wuc_cli.run_searchlight(source, (), spheres, settings, save_rdms="spheres.npz")
    assert not [name for name in names if Path(name).read_bytes() == b"mine"]
    assert not Path(LEDGER).exists()


def test_any_writer_is_safe_without_doing_anything():
    def write(content):
        with Outputs() as outputs:
            outputs.write(Path("new.format"), content)

    write("first")
    write("second")
    Path("new.format").write_text("theirs")
    with pytest.raises(wuc_cli.InputError, match="has changed"):
        write("third")
    assert Path("new.format").read_text() == "theirs"


@pytest.mark.parametrize("name", ["sample_data/atlas.tsv", "results/sub-01.tsv"])
def test_the_demo_keeps_what_the_user_put_into_it(wuc, name):
    path = Path("wuc-demo", name)
    path.parent.mkdir(parents=True)
    Path("wuc-demo/.wuc-demo").touch()
    path.write_text("mine")
    found = wuc.run("demo")
    assert (found.status, path.read_text()) == (2, "mine")
    assert "did not write" in found.err


def test_a_file_name_is_not_taken_for_a_folder(wuc, inputs):
    command = "group rdm-*.npz --model model.tsv"
    wuc(command, "-o x.tsv")
    assert Path("x.tsv").read_text() == wuc(command).out
    wuc.refuses("simulate --model model.tsv -o study.npz", saying=["is a folder", "such as study."])
    wuc("simulate --model model.tsv -o study")
