import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial import KDTree

import rmq
from rmq import quantize
from rmq._quantizers.clustering import nearest

# Sizes 5 to 100, and all the vector ones, agree with the grids of Pagès and Printems.
NORMAL = {
    2: 0.3633802276,
    5: 0.07994112709,
    10: 0.02293705290,
    100: 2.667122195e-4,
    400: 1.691710440e-5,
    1000: 2.71502624e-6,
}
VECTOR_NORMAL = {
    (2, 10): 0.329006,
    (2, 50): 0.0752157,
    (2, 100): 0.0387388,
    (2, 200): 0.0197318,
    (3, 10): 0.925865,
    (3, 100): 0.229389,
}
LAWS = {
    "exponential": stats.expon(),
    "weibull": stats.weibull_min(0.7, scale=3),
    "lognormal": stats.lognorm(1),
    "gamma": stats.gamma(0.5),
    "beta": stats.beta(2, 5),
    "arcsine": stats.beta(0.5, 0.5),
    "uniform": stats.uniform(-1, 4),
    "student": stats.t(5),
    "laplace": stats.laplace(0.3),
}
new_style = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")


@pytest.mark.parametrize(("size", "expected"), NORMAL.items())
def test_normal_distortions_match_the_reference(size, expected):
    assert quantize(stats.norm(), size).distortion == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("size", [1, 2, 3, 50, 500])
@pytest.mark.parametrize("name", LAWS)
def test_each_point_is_its_cells_centroid(name, size):
    law = LAWS[name]
    result = quantize(law, size)
    edges = np.concatenate([[-np.inf], (result.grid[1:] + result.grid[:-1]) / 2, [np.inf]])
    # Integrating the quantile function shares nothing with the product's use of the density.
    upper = (result.grid > law.median())[:, None]
    ends = np.column_stack([edges[:-1], edges[1:]])
    low, high = np.sort(np.where(upper, law.sf(ends), law.cdf(ends))).T
    widths = np.gradient(result.grid) if size > 1 else law.std()

    def offsets(u):
        level = np.clip(low + (high - low) * u, 1e-100, 1 - 1e-16)
        return (np.where(upper[:, 0], law.isf(level), law.ppf(level)) - result.grid) / widths

    misses = integrate.quad_vec(offsets, 0, 1, epsabs=1e-8, epsrel=0, norm="max")[0]
    assert len(result.grid) == size
    assert np.all(np.abs(misses) < 1e-6)
    assert result.weights == pytest.approx(high - low, rel=1e-8, abs=0)
    kept = result.expectation(lambda x: (x - law.mean()) ** 2)
    assert kept + result.distortion == pytest.approx(law.var(), rel=1e-8)


@pytest.mark.parametrize(
    "law",
    [
        stats.beta(0.2, 0.2),
        stats.beta(2, 0.1),
        stats.t(2.1),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
    ],
)
def test_poles_gaps_and_heavy_tails_keep_their_moments(law):
    result = quantize(law, 20)
    assert result.expectation(lambda x: x) == pytest.approx(law.mean(), abs=1e-7)
    assert result.expectation(np.square) + result.distortion == pytest.approx(
        law.moment(2), rel=1e-6
    )


@pytest.mark.parametrize("method", ["lloyd", "clvq"])
def test_other_methods_find_the_scalar_grid(method):
    result = quantize(stats.norm(), 10, method=method, rng=0)
    assert result.distortion == pytest.approx(NORMAL[10], rel=1e-8 if method == "lloyd" else 1e-2)
    assert np.all(np.diff(result.grid) > 0)


@pytest.mark.parametrize(("mean", "deviation"), [(1e6, 1e-2), (0, 1e-30), (-3e20, 1e20)])
def test_location_and_scale_do_not_matter(mean, deviation):
    result = quantize(stats.norm(mean, deviation), 10)
    assert result.distortion / deviation**2 == pytest.approx(NORMAL[10], rel=1e-6)


@new_style
def test_new_style_distributions_work():
    assert quantize(stats.Normal(mu=1, sigma=2), 5).distortion == pytest.approx(4 * NORMAL[5])
    assert quantize(stats.Uniform(a=0, b=1), 4).grid == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
    humps = stats.Mixture([stats.Normal(mu=-30), stats.Normal(mu=30)])
    assert quantize(humps, 10).distortion == pytest.approx(NORMAL[5])
    spiked = stats.Mixture([stats.Normal(), stats.Normal(mu=1.3, sigma=1e-4)], weights=[0.99, 0.01])
    assert quantize(spiked, 10).expectation(lambda x: x) == pytest.approx(0.013, abs=1e-7)
    with pytest.raises(ValueError, match="finite variance"):
        quantize(stats.truncate(stats.make_distribution(stats.cauchy)(), lb=0), 10)


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        (stats.cauchy(), "finite variance"),
        (stats.t(2), "finite variance"),
        (stats.poisson(3), "discrete"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.norm([0, 1]), "array parameters"),
        (stats.gamma, "shape parameters"),
        (stats.dirichlet([1, 2]), "must be a continuous scalar"),
        ("normal", "must be a continuous scalar"),
    ],
)
def test_an_unfit_law_is_refused_with_the_reason(law, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        quantize(law, 10)


@pytest.mark.parametrize(("method", "margin"), [("lloyd", 0.01), ("clvq", 0.03)])
@pytest.mark.parametrize(("dimension", "size"), VECTOR_NORMAL)
def test_vector_normals_match_the_published_grids(dimension, size, method, margin):
    result = quantize(stats.multivariate_normal(np.zeros(dimension)), size, method=method, rng=1)
    fresh = stats.qmc.MultivariateNormalQMC(np.zeros(dimension), seed=2).random(2**18)
    distances, owners = KDTree(result.grid).query(fresh)
    assert np.mean(distances**2) == pytest.approx(VECTOR_NORMAL[dimension, size], rel=margin)
    assert result.distortion == pytest.approx(np.mean(distances**2), rel=0.01)
    assert result.weights == pytest.approx(np.bincount(owners) / len(fresh), abs=2e-3)


@pytest.mark.parametrize(("count", "dimension"), [(1, 1), (33, 2), (5000, 2), (2000, 7)])
def test_the_search_finds_the_nearest_point(kernel_path, count, dimension):
    rng = np.random.default_rng(count)
    samples, points = rng.normal(size=(count, dimension)), rng.normal(size=(70, dimension))
    samples[count // 2 :, 0] = 0.5
    owners = np.empty(count, dtype=np.int64)
    totals = nearest.SampleCloud(samples, np.ones(count)).assign(points, owners)
    distances, expected = KDTree(points).query(samples)
    assert np.array_equal(owners, expected)
    assert totals[:, 1] == pytest.approx(np.bincount(expected, distances**2, 70))
    columns = points.T.copy()
    nearest.compete(columns, samples[:1], np.ones(1))
    assert columns[:, expected[0]] == pytest.approx(samples[0])


def test_a_sample_with_few_values_gets_those_values():
    result = quantize(np.repeat([[0.0, 1.0], [2.0, 5.0], [3.0, 1.0]], [500, 300, 200], axis=0), 8)
    assert sorted(result.weights) == pytest.approx([0.2, 0.3, 0.5])
    assert result.distortion == pytest.approx(0, abs=1e-20)


def test_an_outlier_takes_only_one_point():
    samples = np.append(np.random.default_rng(0).normal(size=20_000), 1e13)
    assert quantize(samples, 6, rng=0).distortion == pytest.approx(NORMAL[5], rel=0.05)


def test_a_quantization_pickles_and_stays_read_only():
    result = pickle.loads(pickle.dumps(quantize(stats.expon(), 4)))
    assert result.expectation(lambda x: x) == pytest.approx(1)
    assert not result.grid.flags.writeable


def test_a_random_start_has_the_size_asked_for():
    build = rmq.MarginalQuantizer(80).build
    for x0, size in [(stats.norm(1, 2), 80), (quantize(stats.norm(1, 2), 7), 7)]:
        tree = build(rmq.models.BrownianMotion(), x0, 1, 4)
        assert len(tree.grids[0]) == size
        kept = tree.expectation(lambda x: (x - 1) ** 2)
        assert kept + tree.distortions.sum() == pytest.approx(5)


def least_distortion(sample, size):
    """By the plain recursion over every last cell."""
    x, counts = np.unique(sample, return_counts=True)
    mass, first, second = (np.append(0, np.cumsum(counts * x**k)) for k in range(3))
    mass, first, second = (v - v[:, None] for v in (mass, first, second))
    cell = np.where(mass > 0, second - first**2 / np.maximum(mass, 1), np.inf)
    best = cell[0]
    for _ in range(size - 1):
        best = (best[:, None] + cell).min(axis=0)
    return best[-1] / len(sample)


@pytest.mark.parametrize("seed", range(12))
def test_a_sample_of_one_dimension_gets_the_optimal_grid(seed):
    rng = np.random.default_rng(seed)
    sample = [
        np.r_[np.ones(54_000), 2 + rng.zipf(2.2, 2500).clip(max=24), rng.uniform(27, 212, 66)],
        np.arange(60.0),  # where many grids tie
        rng.standard_cauchy(400),
    ][seed % 3]
    size = 5 if seed == 0 else rng.integers(1, 59)
    found = quantize(sample, size)
    assert len(found.grid) == size
    assert found.distortion == pytest.approx(least_distortion(sample, size), 1e-9)


def test_a_long_sample_is_as_good_as_if_no_cut_were_left_out(monkeypatch):
    sample = np.random.default_rng(0).lognormal(0, 2, 200_000)
    thinned = quantize(sample, 30).distortion
    monkeypatch.setattr("rmq._quantizers.clustering.ordered_sample._LEAST_CUTS", len(sample))
    assert thinned == pytest.approx(quantize(sample, 30).distortion, 1e-6)
