"""Option prices, risk and calibration, for any diffusion of one or two factors."""

from rmq.finance._calibrate import Calibration, calibrate
from rmq.finance._contracts import American, Barrier, Bermudan, European, Swing
from rmq.finance._implied import implied_volatility
from rmq.finance._on_tree import price_on_tree
from rmq.finance._payoffs import Call, DigitalCall, DigitalPut, Put
from rmq.finance._price import Prices, price
from rmq.finance._sensitivities import sensitivities

__all__ = [
    "American",
    "Barrier",
    "Bermudan",
    "Calibration",
    "Call",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Prices",
    "Put",
    "Swing",
    "calibrate",
    "implied_volatility",
    "price",
    "price_on_tree",
    "sensitivities",
]
