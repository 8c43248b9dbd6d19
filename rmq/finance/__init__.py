"""Option prices, risk and calibration, for any model of one or two factors."""

from rmq.finance._contracts import American, Barrier, Bermudan, European, Swing
from rmq.finance._on_tree import price_on_tree
from rmq.finance._payoffs import Call, DigitalCall, DigitalPut, Put
from rmq.finance._price import Prices, price

__all__ = [
    "American",
    "Barrier",
    "Bermudan",
    "Call",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Prices",
    "Put",
    "Swing",
    "price",
    "price_on_tree",
]
