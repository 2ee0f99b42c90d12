"""`wuc model --features`: other distances, and a network's layers in one call."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.stats import zscore

import wuc_cli
from tests.support.studies import letters, write_rows, write_square

NAMES = letters(6)
METRICS = {"squared-euclidean": "sqeuclidean", "correlation": "correlation", "cosine": "cosine"}


@pytest.fixture
def layers(rng):
    return {
        "conv2": np.asfortranarray(rng.random((6, 3, 4, 4), np.float32)),
        "conv10": rng.random((6, 2500)).astype(np.float16),
        "fc.1": rng.integers(0, 200, (6, 9), np.uint8),
    }


def save_layers(form, layers):
    if form == "npz":
        np.savez_compressed("net.npz", **layers, conditions=NAMES, labels=np.arange(6))
    elif form == "h5":
        with h5py.File("net.h5", "w") as root:
            root.update({name.replace(".", "/"): values for name, values in layers.items()})
            root["conditions"] = NAMES
    else:
        write_rows("net/conditions.txt", [[name] for name in NAMES])
        Path("net/conv2").mkdir()
        for name, values in layers.items():
            np.save("net/conv2/features.npy" if name == "conv2" else f"net/{name}.npy", values)
    return f"net.{form}".removesuffix(".folder")


@pytest.mark.parametrize("form", ["npz", "h5", "folder"])
@pytest.mark.parametrize("output", ["models", "m.npz", "m.tsv", "m.h5"])
def test_each_layer_is_a_named_model(wuc, rng, layers, form, output):
    wuc("model", save_layers(form, layers), "--features -o", output)
    data = write_square("data.tsv", rng.random(15), NAMES)
    found = wuc("compare", data, "--method cosine -m", output + "/*.tsv" * (output == "models"))
    assert [row["model"] for row in found.rows] == list(layers)
    models = [pdist(values.reshape(6, -1).astype(float)) ** 2 for values in layers.values()]
    distances = wuc_cli.read_rdms(data)[0].distances[0]
    expected = [1 - pdist([distances, model], "cosine")[0] for model in models]
    assert_allclose(found.numbers("cosine"), expected)


@pytest.mark.parametrize("distance", METRICS)
@pytest.mark.parametrize("standardise", [False, True])
@pytest.mark.parametrize("n_features", [7, 100_000])
def test_distances_are_scipy_s(rng, distance, standardise, n_features):
    values = 1000 + rng.normal(size=(6, n_features))
    values[5] = values[4]
    np.save("f.npy", values)
    model = wuc_cli.build_model("f.npy", features=True, distance=distance, standardise=standardise)
    expected = pdist(zscore(values) if standardise else values, METRICS[distance])
    assert_allclose(model.distances[0], expected, 1e-9, 1e-12)
    assert model.distances[0, -1] == 0


def test_a_table_takes_the_other_distances(wuc):
    rows = [[1, 0, 2], [2, 0, 4], [0, 3, 1]]
    write_rows(
        "f.tsv", [["condition", *"xyz"], *([n, *r] for n, r in zip("abc", rows, strict=True))]
    )
    found = wuc("model f.tsv --features --distance cosine").numbers("a")
    assert_allclose(found, [0, *pdist(rows, "cosine")[:2]], atol=1e-12)
    wuc.refuses("model f.tsv --distance cosine", saying="--features")
    wuc.refuses("model f.tsv --features --columns x y --distance correlation", saying="at least 3")


def test_memory_stays_near_one_layer(rng):
    layer = rng.random((100, 100_000), np.float32)
    np.savez("net.npz", a=layer, b=layer)
    tracemalloc.start()
    wuc_cli.build_model("net.npz", features=True, distance="correlation")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert layer.nbytes < peak < 1.5 * layer.nbytes


def test_layers_can_be_chosen_and_faults_are_named(wuc, layers):
    path = save_layers("npz", layers | {"weights": np.ones((4, 4))})
    wuc.refuses("model", path, "--features", saying=["weights", "4 rows", "--layers"])
    assert wuc_cli.build_model(path, features=True, layers="conv*").regions == ("conv2", "conv10")
    assert wuc_cli.build_model(path, features=True, layers="conv2").name == "conv2"
    wuc.refuses("model", path, "--features --layers pool", saying=["no layer pool", "conv10"])
    layers["conv10"][2, 7], layers["conv2"][3] = np.nan, 0
    path = save_layers("h5", layers)
    wuc.refuses("model", path, "--features -o out", saying=["conv10", "NaN", "c2"])
    wuc.refuses("model", path, "--features --distance cosine", saying=["conv2", "zeros", "c3"])
    Path("empty").mkdir()
    wuc.refuses("model empty --features", saying="no array of features")


def test_an_array_called_features_stands_alone(wuc, layers):
    np.savez("f.npz", features=layers["fc.1"], pictures=layers["conv2"], conditions=NAMES)
    found = wuc("model f.npz --features")
    assert len(found.rows) == 6
    assert "not taken as layers: pictures" in found.err
