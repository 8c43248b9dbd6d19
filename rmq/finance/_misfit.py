"""How far model prices are from quotes, in price or in implied volatility."""

from collections.abc import Sequence

import numpy as np

from rmq._induction.error_control import Tolerance
from rmq._types import Array
from rmq.finance import _implied
from rmq.finance._black_scholes import Vanillas
from rmq.finance._book import legs_of, valuation_of
from rmq.finance._contracts import American, Contract, European
from rmq.finance._engine.setting import Setting
from rmq.finance._payoffs import Call, Put
from rmq.finance._volatility_search import Market

_LINEAR_BELOW = 0.02  # of the quote's time value, where a price says too little to be inverted
_LINEAR_ABOVE = 0.999  # of the largest time value, likewise
_ROUGH_RTOL, _ROUGH_VOLATILITY = 3e-3, 1e-3  # looser is quicker, and leaves more to the last pass
_PARITY_TOLERANCE = 1e-4  # of the spot; it can be loose, as the errors cancel in the parity


class PriceMisfit:
    """The prices less the quotes."""

    def __init__(self, quotes: Array) -> None:
        self.quotes = quotes

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The residuals, and their derivatives in the values."""
        return values - self.quotes, np.ones_like(values)

    def rough_tolerance(self) -> Tolerance:
        return Tolerance(None, _ROUGH_RTOL)


class VolatilityMisfit(PriceMisfit):
    """Exact for Europeans. For Americans it is to first order, the price's miss over vega."""

    def __init__(self, quotes: Array, book: Sequence[Contract], setting: Setting) -> None:
        super().__init__(quotes)
        sign, strike, maturity = Vanillas.terms(book)
        spot = np.full(len(book), setting.x0.flat[0])
        self._vanillas = Vanillas(sign, strike, maturity, spot, *_flat_rates(setting, maturity))
        self._quoted = _implied.solve(book, self._vanillas, quotes, Market())
        if self._quoted.faults:
            raise ValueError(f"{_implied.describe(self._quoted.faults)} Drop them, or fit prices.")
        self._is_american = np.array([isinstance(contract, American) for contract in book])

    def __call__(self, values: Array) -> tuple[Array, Array]:
        vanillas, floor = self._vanillas, self._vanillas.floor()
        limits = _LINEAR_BELOW * (self.quotes - floor), _LINEAR_ABOVE * (vanillas.ceiling() - floor)
        anchor = np.clip(values - floor, *limits)
        with np.errstate(all="ignore"):
            volatilities = vanillas.volatility(anchor)
            vegas = vanillas.time_value(volatilities)[1]
            exact = volatilities + (values - floor - anchor) / vegas - self._quoted.volatilities
        vegas = np.where(self._is_american, self._quoted.vegas, vegas)
        return np.where(self._is_american, (values - self.quotes) / vegas, exact), 1 / vegas

    def rough_tolerance(self) -> Tolerance:
        return Tolerance(_ROUGH_VOLATILITY * self._quoted.vegas, 0)


def _flat_rates(setting: Setting, maturity: Array) -> tuple[Array, Array]:
    """The rates and dividend yields that give the model's own bonds and forwards."""
    dates, position = np.unique(maturity, return_inverse=True)
    spot = float(setting.x0.flat[0])
    if spot <= 0 or dates[0] == 0:
        raise ValueError("An implied volatility needs a positive x0 and positive maturities.")
    payoffs = Call(spot), Put(spot), Call(2 * spot), Put(2 * spot)
    book = [European(payoff, date) for payoff in payoffs for date in dates.tolist()]
    values = valuation_of(
        setting, legs_of(book, setting), Tolerance(_PARITY_TOLERANCE * spot, 0)
    ).values.reshape(2, 2, -1)
    near, far = values[:, 0] - values[:, 1]  # by put-call parity, which holds on any grid
    bonds, assets = (near - far) / spot, (2 * near - far) / spot
    return (-np.log(bonds) / dates)[position], (-np.log(assets) / dates)[position]
