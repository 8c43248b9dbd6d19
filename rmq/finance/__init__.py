"""Option prices, risk and calibration, for any diffusion of one to five factors."""

from rmq._dynamics.curve import Curve
from rmq.finance._boundary import exercise_boundary
from rmq.finance._calibrate import Calibration, calibrate
from rmq.finance._contracts import American, Barrier, Bermudan, European, Structured, Swing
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
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Prices",
    "Put",
    "Structured",
    "Swing",
    "calibrate",
    "exercise_boundary",
    "implied_volatility",
    "price",
    "price_on_tree",
    "sensitivities",
]
