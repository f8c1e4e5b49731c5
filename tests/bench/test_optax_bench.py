"""The MNIST reader of the training benchmarks."""

import gzip
import struct

import numpy as np
import pytest

from bench.training import data

IMAGES = np.random.default_rng(0).integers(256, size=(6, 28, 28), dtype=np.uint8)
LABELS = np.arange(6, dtype=np.uint8)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write(folder, name="{}-idx{}-ubyte", pack=bytes):
    for prefix in "train", "t10k":
        for kind, array in ("images", IMAGES), ("labels", LABELS):
            (folder / name.format(f"{prefix}-{kind}", array.ndim)).write_bytes(pack(idx(array)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["{}-idx{}-ubyte.gz", "{}.idx{}-ubyte"])
def test_files_are_read_however_they_are_named_and_packed(tmp_path, name, pack):
    write(tmp_path, name, pack)
    train, validation, test = data.mnist(tmp_path)
    assert [list(part[1]) for part in (train, validation)] == [[0, 1, 2, 3, 4], [5]]
    np.testing.assert_allclose(test[0], IMAGES.reshape(6, 784) / 255, rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"<html>", "not an IDX file"),
        (idx(LABELS)[:-1], "holds 5 values"),
        (gzip.compress(idx(LABELS))[:-5], "damaged gzip"),
        (idx(LABELS[:3]), r"labels of shape \(3,\)"),
        (idx(LABELS + 20), "expected 0 to 9"),
    ],
    ids=["web page", "cut short", "cut gzip", "too few labels", "not digits"],
)
def test_a_bad_file_is_named(tmp_path, content, words):
    write(tmp_path)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(content)
    with pytest.raises(data.DataError, match=words):
        data.mnist(tmp_path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(data.DataError, match="has no train-images-idx3-ubyte.gz"):
        data.mnist(tmp_path)
