import warnings

import pytest

import rmq
from rmq import CoarseTreeWarning, MarginalQuantizer, ProductQuantizer
from rmq.models import BlackScholes, BrownianMotion, OrnsteinUhlenbeck

STIFF = OrnsteinUhlenbeck(kappa=50, mean=0, sigma=1)


@pytest.mark.parametrize(
    ("quantizer", "x0", "steps", "loss"),
    [
        (MarginalQuantizer(20), 0, 250, "34%"),
        (MarginalQuantizer(20, scheme="weak2"), 0, 250, "34%"),
        (ProductQuantizer((60, 4)), [0, 0], 10, r"\d+% of factor 1's"),
        (MarginalQuantizer(50, rng=0), [0] * 5, 4, r"\d+% of factor"),
    ],
)
def test_a_lost_variance_warns_with_the_cure(quantizer, x0, steps, loss):
    with pytest.warns(CoarseTreeWarning, match=f"lost {loss}.*match_moments=True") as caught:
        quantizer.build(BrownianMotion(), x0, 1, steps)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("match_moments", [False, True])
@pytest.mark.parametrize("scheme", ["euler", "weak2"])
@pytest.mark.parametrize("x0", [0, [0, 0]])
def test_an_unstable_scheme_warns_with_the_cure(x0, scheme, match_moments):
    quantizer = MarginalQuantizer(50, scheme=scheme, rng=0, match_moments=match_moments)
    with pytest.warns(CoarseTreeWarning, match=r"unstable.*at least \d times as many steps"):
        quantizer.build(STIFF, x0, 1, 12)


def test_sound_trees_do_not_warn():
    with warnings.catch_warnings(action="error"):
        MarginalQuantizer(20, match_moments=True).build(BrownianMotion(), 0, 1, 250)
        MarginalQuantizer(400).build(BlackScholes(rate=0.15, sigma=0.2), 100, 1, 120)
        MarginalQuantizer(30).build(STIFF, 0, 1, 100)  # its many losses fade
        MarginalQuantizer(30).build(BlackScholes(rate=2, sigma=0), 100, 1, 10)


def test_programs_that_raise_on_accuracy_warnings_do_not_raise_on_this_one():
    assert issubclass(CoarseTreeWarning, UserWarning)
    assert not issubclass(CoarseTreeWarning, rmq.AccuracyWarning)
