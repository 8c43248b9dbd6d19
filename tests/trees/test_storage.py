import os
import pickle

import numpy as np
import pytest

from rmq import QuantizationTree
from stress.damaged_files import check_case
from support.assertions import assert_markov_chain, assert_same_tree
from support.saved_trees import DATA, RECIPES


@pytest.mark.parametrize("name", RECIPES)
def test_a_tree_survives_a_file_and_a_pickle(name, tmp_path):
    tree = RECIPES[name]()
    tree.save(tmp_path / "tree")
    assert os.listdir(tmp_path) == ["tree"]
    assert_same_tree(tree, QuantizationTree.load(tmp_path / "tree"))
    assert_same_tree(tree, pickle.loads(pickle.dumps(tree)))


@pytest.mark.parametrize("name", RECIPES)
def test_files_of_format_1_open_whole(name):
    tree = QuantizationTree.load(DATA / f"{name}_v1.npz")
    with np.load(DATA / f"{name}_v1.npz", allow_pickle=False) as stored:
        assert np.array_equal(np.concatenate(tree.grids), stored["grids"])
        assert np.array_equal(np.concatenate(tree.weights), stored["weights"])
        for record in ("times", "distortions", "iterations", "residuals"):
            assert np.array_equal(getattr(tree, record), stored[record])
    assert_markov_chain(tree)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    (tmp_path / "tree.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        RECIPES["scalar"]().save(tmp_path / "tree.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("length", [0, 10, 1000, -1])
def test_a_truncated_file_is_refused(tmp_path, length):
    (tmp_path / "cut").write_bytes((DATA / "scalar_v1.npz").read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        QuantizationTree.load(tmp_path / "cut")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "other"}, "not written by QuantizationTree.save"),
        ({"version": 3}, "version 3 is newer .* upgrade rmq"),
        ({"times": np.array([print])}, "other than numbers"),
        ({"sizes": [1, 5, 8, 2**62]}, "do not fit"),
        ({"weights": np.ones(20)}, "not probabilities"),
        ({"step_a": np.full(14, np.nan)}, "not finite"),
        ({"step_a": np.zeros(14)}, "do not lead"),
    ],
)
def test_a_foreign_newer_or_altered_file_is_refused(tmp_path, changes, message):
    with np.load(DATA / "scalar_v1.npz") as stored:
        np.savez(tmp_path / "tree.npz", **{**stored, **changes})
    with pytest.raises(ValueError, match=message):
        QuantizationTree.load(tmp_path / "tree.npz")


def test_a_damaged_file_gives_a_valid_tree_or_a_clear_error(tmp_path):
    loaded = [check_case(seed, tmp_path) for seed in range(300)]
    assert 0 < sum(loaded) < len(loaded)
