import numpy as np
import pytest

from rmq.models import LocalVolatility


def test_a_volatility_table_is_interpolated_and_flat_outside():
    table = [[0.3, 0.2, 0.1], [0.5, 0.4, 0.3]]
    model = LocalVolatility.from_grid([1, 2], [80, 100, 120], table, rate=0)
    x = np.array([10.0, 80, 90, 120, 500])
    assert model.diffusion(0, x) / x == pytest.approx([0.3, 0.3, 0.25, 0.1, 0.1])
    assert model.diffusion(1.25, x) / x == pytest.approx([0.35, 0.35, 0.3, 0.15, 0.15])
    with pytest.raises(ValueError, match="volatilities has shape"):
        LocalVolatility.from_grid([1, 2], [80, 100], table, rate=0)
