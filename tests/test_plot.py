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
    plots = [rmq.plot.grids, rmq.plot.marginal, rmq.plot.cells][: 2 + (tree.grids[0][0].size == 2)]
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


def test_a_stopping_region_is_its_points_and_edges():
    tree = RECIPES["matched"]()
    result = rmq.solve.stopping(tree, lambda t, x: (100 - x).clip(0), dates=[0.5, 1], rate=0.05)
    ax = rmq.plot.policy(result, label="stop")
    assert len(ax.collections[0].get_offsets()) == result.stops[1].sum() + 20
    assert np.array_equal(ax.lines[1].get_xydata(), [[0.5, *result.edges[1]]])


@pytest.mark.parametrize("name", ["matched", "product", "sampled"])
def test_a_policy_is_coloured_by_its_actions(name):
    tree, problem = RECIPES[name](), {"levels": [0, 2], "actions": [0, 2], "start": 0}
    result = rmq.solve.control(tree, lambda t, x, level, action: t * action, **problem)
    assert set(rmq.plot.policy(result).collections[0].get_array()) == {0, 2}
    assert set(rmq.plot.policy(result, level=2).collections[0].get_array()) == {0}
    assert rmq.plot.policy(rmq.solve.stopping(tree, lambda t, x: t)).collections


def test_an_exercise_boundary_is_one_line():
    stock, put = rmq.models.BlackScholes(rate=0.05, sigma=0.3), rmq.finance.Put(100)
    boundary = rmq.finance.exercise_boundary(stock, rmq.finance.Bermudan(put, [0.5, 1]), x0=100)
    (line,) = rmq.plot.exercise_boundary(boundary, label="put").lines
    assert np.array_equal(line.get_xydata()[:2], np.column_stack(boundary))


def test_progress_shows_a_bar(capsys):
    rmq.MarginalQuantizer(5).build(rmq.models.BrownianMotion(), 0, 1, 7, progress=True)
    assert "7/7" in capsys.readouterr().err
