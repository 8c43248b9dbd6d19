"""Ready-made models. Each is a frozen, keyword-only dataclass that may be subclassed."""

from rmq.models._local_volatility import LocalVolatility
from rmq.models._one_factor import (
    CEV,
    CIR,
    BlackScholes,
    BrownianMotion,
    OrnsteinUhlenbeck,
    PseudoCEV,
)
from rmq.models._several_factors import SABR, Heston, MultiBlackScholes

__all__ = [
    "CEV",
    "CIR",
    "SABR",
    "BlackScholes",
    "BrownianMotion",
    "Heston",
    "LocalVolatility",
    "MultiBlackScholes",
    "OrnsteinUhlenbeck",
    "PseudoCEV",
]
