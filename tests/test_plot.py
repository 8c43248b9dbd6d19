import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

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


def test_a_product_trees_points_are_drawn_once_with_their_total_weight():
    tree = RECIPES["product"]()
    dots = rmq.plot.grids(tree, factor=1).collections[0]
    assert len(dots.get_offsets()) == 1 + 3 + 3
    assert dots.get_array().sum() == pytest.approx(3)


@pytest.mark.parametrize("x0", [0, [0, 0]])
def test_marginal_draws_a_density(x0):
    tree = rmq.MarginalQuantizer(300, rng=0).build(rmq.models.BrownianMotion(), x0, 1, 2)
    x, density = rmq.plot.marginal(tree).lines[0].get_data()
    assert np.abs(density - stats.norm.pdf(x)).max() < 0.02


def test_absorbed_mass_is_written_beside_the_density():
    tree = RECIPES["absorbed"]()
    assert f"{tree.weights[-1][0]:.3g}" in rmq.plot.marginal(tree).texts[0].get_text()


@pytest.mark.parametrize("name", RECIPES)
def test_every_plot_takes_matplotlibs_keywords(name):
    tree = RECIPES[name]()
    plots = [rmq.plot.grids, rmq.plot.marginal, rmq.plot.cells][: 1 + tree.grids[0].ndim]
    for plot in plots:
        ax = plot(tree, label="mine", lw=2, color="red")
        assert [artist.get_label() for artist in ax.get_children()].count("mine") == 1
    assert rmq.plot.marginal(tree, 0).texts[0].get_text() == " mass 1"


def test_each_cell_holds_its_own_point_only():
    tree = RECIPES["sampled"]()
    cells = rmq.plot.cells(tree).collections[0].get_paths()
    assert np.array_equal([cell.contains_points(tree.grids[-1]) for cell in cells], np.eye(6))
    with pytest.raises(ValueError, match="two-dimensional"):
        rmq.plot.cells(RECIPES["scalar"]())


def test_progress_shows_a_bar(capsys):
    rmq.MarginalQuantizer(5).build(rmq.models.BrownianMotion(), 0, 1, 7, progress=True)
    assert "7/7" in capsys.readouterr().err
