import numpy as np
import pytest
from matplotlib import pyplot

import rmq
from support.saved_trees import RECIPES


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_grids_draws_every_point_on_the_given_axes():
    tree, ax = RECIPES["scalar"](), pyplot.subplots()[1]
    assert rmq.plot.grids(tree, ax=ax) is ax
    assert np.array_equal(ax.collections[0].get_offsets()[:, 1], np.concatenate(tree.grids))


def test_marginal_draws_the_weights():
    tree = RECIPES["scalar"]()
    assert np.array_equal(rmq.plot.marginal(tree, 2).lines[0].get_ydata(), tree.weights[2])


def test_each_cell_holds_its_own_point_only():
    tree = RECIPES["sampled"]()
    cells = rmq.plot.cells(tree).collections[0].get_paths()
    assert np.array_equal([cell.contains_points(tree.grids[-1]) for cell in cells], np.eye(6))
    with pytest.raises(ValueError, match="two-dimensional"):
        rmq.plot.cells(RECIPES["scalar"]())


def test_progress_shows_a_bar(capsys):
    rmq.MarginalQuantizer(5).build(rmq.models.BrownianMotion(), 0, 1, 7, progress=True)
    assert "7/7" in capsys.readouterr().err
