"""Reference values on published data, from rsatoolbox 0.3.2, a dense V and PcmPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.spatial.distance import squareform
from scipy.stats import spearmanr, ttest_1samp, ttest_rel

from tests.conftest import numbers, read_tsv
from wuc_cli import GroupSettings, compare_group, read_rdms

# animacy, category, house
HAXBY = {
    "identity": ([0.346162, 0.714667, 0.639965], [0.070968, 0.372501, 0.618846]),
    "design": ([0.353407, 0.709528, 0.636688], [0.081089, 0.364588, 0.617970]),
}


def check_haxby(wuc, real, rdm, sigma_k):
    (rdms,) = read_rdms(rdm)
    face, house = map(rdms.conditions.index, ("face", "house"))
    assert_allclose(rdms.matrices()[0, face, house], 0.02201559, atol=1e-8)
    assert_allclose(rdms.distances.mean(), 0.01583731, atol=1e-8)
    scores = wuc("compare", rdm, "--model", real / "haxby/models/*.tsv")
    assert_allclose(
        [scores.numbers("wuc"), scores.numbers("whitened_pearson")], HAXBY[sigma_k], atol=1e-6
    )


@pytest.mark.parametrize("ending", ["npz", "tsv"])
def test_haxby_from_images(wuc, real, ending):
    glm = real / "haxby/glm"
    common = ["--residuals", glm / "run-*_residuals.nii.gz", "--mask", real / "haxby/mask.nii.gz"]
    wuc(
        "rdm",
        glm / "run-*_betas.nii.gz",
        "--conditions",
        glm / "conditions.txt",
        common,
        f"--dof 108 -o a.{ending}",
    )
    check_haxby(wuc, real, f"a.{ending}", "identity")
    wuc("rdm", glm / "betas.tsv", common, "--design", glm / "run-*_design.tsv", f"-o b.{ending}")
    check_haxby(wuc, real, f"b.{ending}", "design")


def test_haxby_analytic_shrinkage(wuc, real):
    assert "0.0475" in wuc("rdm", real / "haxby/glm", "--shrinkage auto").err


def test_haxby_from_raw_bold(wuc, real):
    bold, mask = real / "haxby/bold", ["--mask", real / "haxby/mask.nii.gz"]
    inputs = [bold / "run-*_bold.nii.gz", "--events", bold / "run-*_events.tsv", *mask]
    wuc("glm", inputs, "--noise-model ols -o ols")
    wuc("rdm ols", mask, "-o ols.npz")
    check_haxby(wuc, real, "ols.npz", "design")
    wuc("glm", inputs, "-o default")
    wuc("glm", inputs, "--confounds", bold / "run-*_motion.txt", "-o motion")
    reference = read_rdms("ols.npz")[0].distances[0]
    assert np.corrcoef(wuc("rdm default").numbers(), reference)[0, 1] > 0.85
    assert 0.6 < np.corrcoef(wuc("rdm motion").numbers(), reference)[0, 1] < 0.999


@pytest.fixture
def fingers(wuc, real):
    for path in sorted(real.glob("fingers/sub-*.npz")):
        wuc("rdm", path, "--noise none -o", [path.name])
    return ["sub-*.npz", "--model", real / "fingers/models/*.tsv"]


def test_fingers_group(wuc, fingers):
    means = [0.871268, 0.920100, 0.831260]
    assert_allclose(wuc("compare", fingers).numbers("wuc").reshape(7, 3).mean(0), means, atol=1e-6)
    wuc("group", fingers, "-o group")
    models, pair = read_tsv("group/models.tsv"), read_tsv("group/pairs.tsv")[0]
    assert_allclose(numbers(models, "mean"), means, atol=1e-6)
    assert_allclose(numbers(models, "ceiling_lower"), 0.936908, atol=1e-6)
    assert_allclose(numbers(models, "ceiling_upper"), 0.953727, atol=1e-6)
    assert (pair["model_a"], pair["model_b"]) == ("muscle", "naturalstats")
    assert_allclose([float(pair["t"]), float(pair["p"])], [-3.0770, 0.02175], atol=2e-5)


def test_fingers_pcm_agrees_with_pcmpy(wuc, real, fingers):
    import PcmPy

    ours = wuc("compare", fingers, "--method pcm").numbers("pcm").reshape(7, 3)
    centring = np.eye(5) - 1 / 5
    found = read_rdms(real / "fingers/models/*.tsv")
    models = [PcmPy.FixedModel(m.name, -centring @ m.matrices()[0] @ centring / 2) for m in found]
    datasets = []
    for path in sorted(real.glob("fingers/sub-*.npz")):
        with np.load(path) as data:
            codes = np.array([found[0].conditions.index(name) for name in data["condition"]])
            labels = {"cond_vec": codes, "part_vec": data["run"]}
            datasets.append(PcmPy.Dataset(data["patterns"], obs_descriptors=labels))
    table, _ = PcmPy.fit_model_individ(
        datasets, models, fit_scale=True, scale_prior=1e12, verbose=False
    )
    theirs = table.likelihood.to_numpy()
    assert np.abs(np.diff(theirs)).mean() > 50
    assert_allclose(np.diff(ours), np.diff(theirs), atol=0.01)


@pytest.mark.parametrize(
    ("name", "variable", "count", "first"),
    [
        ("images92/92_modelRDMs.mat", "Models", 8, "animacy"),
        ("images92/92_brainRDMs.mat", "RDMs", 8, "hIT | BE | Session: 1"),
        ("paper-models/Model_fiveFinger.mat", "M", 2, "Muscle"),
        ("paper-models/Model_chords.mat", "M", 2, "Musclemodel"),
        ("paper-models/Model_START.mat", "M", 9, "conv1-complete"),
    ],
)
def test_matlab_rdms(real, name, variable, count, first):
    found = read_rdms(real / name)
    stored = np.squeeze(
        np.ravel(loadmat(real / name, squeeze_me=True)[variable])[0]["RDM"].tolist()
    )
    assert (len(found), found[0].name) == (count, first)
    assert_allclose(found[0].distances[0], stored if stored.ndim == 1 else squareform(stored))


def test_images92_bootstrap_errors_agree_with_rsatoolbox(wuc, real):
    import rsatoolbox

    paths = [real / f"images92/92_{name}RDMs.mat" for name in ("brain", "model")]
    # A third of the images keeps rsatoolbox quick; benchmarks/group.py compares all 92.
    kept = np.arange(0, 92, 3)
    data, models = (
        np.array([r.matrices()[0][np.ix_(kept, kept)] for r in read_rdms(p)]) for p in paths
    )
    np.save("data.npy", data)
    np.save("models.npy", models)
    theirs = [rsatoolbox.model.ModelFixed(str(i), squareform(m)) for i, m in enumerate(models)]
    np.random.seed(0)  # noqa: NPY002 (rsatoolbox uses the global generator)
    result = rsatoolbox.inference.eval_dual_bootstrap(
        theirs, rsatoolbox.rdm.RDMs(data), "cosine_cov", N=150, k_pattern=1, k_rdm=1
    )
    ours = wuc("group data.npy --model models.npy --test bootstrap-both --resamples 600")
    assert_allclose(ours.numbers("sem"), result.get_sem(), rtol=0.2)
    assert_allclose((ours.numbers("sem") / result.get_sem()).mean(), 1, atol=0.1)


def test_the_92_images_are_four_subjects_in_two_sessions(wuc, real):
    files = real / "images92/92_brainRDMs.mat", real / "images92/92_modelRDMs.mat"
    rdms, animacy = read_rdms(files[0]), read_rdms(files[1])[0]
    sessions = np.array([each.distances[0] for each in rdms]).reshape(2, 4, -1)

    def scores(distances):
        return [spearmanr(row, animacy.distances[0]).statistic for row in distances]

    pooled = wuc("group", files[0], "-m", files[1], "--method spearman --pool-sessions")
    assert set(pooled.numbers("n")) == {4}
    assert_allclose(pooled.numbers("t")[0], ttest_1samp(scores(sessions.mean(0)), 0).statistic)
    change = compare_group(rdms[4:], animacy, GroupSettings(method="spearman"), minus=rdms[3::-1])
    expected = ttest_rel(scores(sessions[1]), scores(sessions[0])).pvalue
    assert_allclose(change.models.column("p_two_sided"), expected)
