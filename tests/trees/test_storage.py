import os
import pickle
import struct
import warnings

import numpy as np
import pytest

from rmq import QuantizationTree
from stress.damaged_files import check_case
from support.assertions import assert_markov_chain, assert_same_tree
from support.saved_trees import DATA, FIRST_RELEASED, RECIPES, SECOND_RELEASED


@pytest.mark.parametrize("name", RECIPES)
def test_a_tree_survives_a_file_and_a_pickle(name, tmp_path):
    tree = RECIPES[name]()
    tree.save(tmp_path / "tree")
    assert os.listdir(tmp_path) == ["tree"]
    assert_same_tree(tree, QuantizationTree.load(tmp_path / "tree"))
    assert_same_tree(tree, pickle.loads(pickle.dumps(tree)))


@pytest.mark.parametrize(
    "name",
    [f"{name}_v1.npz" for name in FIRST_RELEASED] + [f"{name}_v2.npz" for name in SECOND_RELEASED],
)
def test_files_of_every_format_open_whole(name):
    tree = QuantizationTree.load(DATA / name)
    with np.load(DATA / name, allow_pickle=False) as stored:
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


def grant_reading(path, kind, user):
    """Set an "access" or a "default" ACL as Linux stores it: a version, then (tag, rights, id)."""
    entries = [(1, 6, -1), (2, 4, user), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", acl)
    except (AttributeError, OSError):
        pytest.skip("the filesystem has no ACLs")


def permissions(path):
    names = [name for name in os.listxattr(path) if "acl" in name]
    return path.stat().st_mode, {name: os.getxattr(path, name) for name in names}


@pytest.mark.skipif(os.name != "posix", reason="needs pipes, modes and owners")
class TestWhatIsAtThePath:
    def test_anything_but_a_writable_file_is_left_alone(self, tmp_path):
        os.mkfifo(tmp_path / "pipe")
        (tmp_path / "folder").mkdir()
        (tmp_path / "read-only").touch(0o444)
        for path in list(tmp_path.iterdir()):
            before = path.stat()
            with pytest.raises(OSError, match=f"is (a )?{path.name}"):
                RECIPES["scalar"]().save(path)
            assert path.stat() == before

    def test_a_private_file_stays_private_throughout(self, tmp_path, monkeypatch):
        modes, savez = [], np.savez

        def note_the_mode(file, **arrays):
            modes.append(os.fstat(file.fileno()).st_mode & 0o777)
            savez(file, **arrays)

        monkeypatch.setattr(np, "savez", note_the_mode)
        (tmp_path / "tree").touch(0o640)
        RECIPES["scalar"]().save(tmp_path / "tree")
        assert [*modes, (tmp_path / "tree").stat().st_mode & 0o777] == [0o600, 0o640]

    @pytest.mark.parametrize("file_has_one", [True, False])
    @pytest.mark.parametrize("folder_has_one", [True, False])
    def test_a_file_keeps_exactly_its_acl(self, tmp_path, file_has_one, folder_has_one):
        path = tmp_path / "tree"
        path.touch(0o640)
        if file_has_one:
            grant_reading(path, "access", 1234)
        grant_reading(tmp_path, "default", 5678)
        if not folder_has_one:
            os.removexattr(tmp_path, "system.posix_acl_default")
        before = permissions(path)
        RECIPES["scalar"]().save(path)
        assert permissions(path) == before

    def test_a_new_file_gets_the_folders_default_acl(self, tmp_path):
        grant_reading(tmp_path, "default", 5678)
        (tmp_path / "plain").touch()
        RECIPES["scalar"]().save(tmp_path / "tree")
        assert permissions(tmp_path / "tree") == permissions(tmp_path / "plain")

    def test_a_hard_link_keeps_the_old_tree_and_a_symbolic_one_follows(self, tmp_path):
        old, new = RECIPES["scalar"](), RECIPES["product"]()
        old.save(tmp_path / "tree")
        os.link(tmp_path / "tree", tmp_path / "hard")
        os.symlink(tmp_path / "tree", tmp_path / "symbolic")
        new.save(tmp_path / "symbolic")
        for name, tree in {"hard": old, "symbolic": new, "tree": new}.items():
            assert_same_tree(tree, QuantizationTree.load(tmp_path / name))

    @pytest.mark.parametrize("may_give_away", [True, False])
    def test_a_file_keeps_its_owner(self, tmp_path, monkeypatch, may_give_away):
        def refuse(*arguments):
            raise PermissionError

        if os.geteuid():
            pytest.skip("only root can make another user's file")
        path, tree = tmp_path / "tree", RECIPES["scalar"]()
        path.touch()
        os.chown(path, 1234, 5678)
        if not may_give_away:
            monkeypatch.setattr(os, "chown", refuse)
        tree.save(path)
        assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)
        assert_same_tree(tree, QuantizationTree.load(path))


def test_loading_leaves_the_warning_filters_alone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # it is not safe on threads
        assert len(QuantizationTree.load(DATA / "scalar_v1.npz").times) == 4


@pytest.mark.parametrize("length", [0, 10, 1000, -1])
def test_a_truncated_file_is_refused(tmp_path, length):
    (tmp_path / "cut").write_bytes((DATA / "scalar_v1.npz").read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        QuantizationTree.load(tmp_path / "cut")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "other"}, "not written by QuantizationTree.save"),
        ({"version": 4}, "version 4 is newer .* upgrade rmq"),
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


def test_a_vast_law_at_an_absorbed_point_is_refused(tmp_path):
    with np.load(DATA / "product_v1.npz") as stored:
        arrays = dict(stored)
    arrays["step_first_b"][1] = -1e99
    np.savez(tmp_path / "tree.npz", **arrays)
    with pytest.raises(ValueError, match="a step law dwarfs its grid"):
        QuantizationTree.load(tmp_path / "tree.npz")


def test_a_damaged_file_gives_a_valid_tree_or_a_clear_error(tmp_path):
    loaded = [check_case(seed, tmp_path) for seed in range(300)]
    assert 0 < sum(loaded) < len(loaded)
