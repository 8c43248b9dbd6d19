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
from rmq.models._several_factors import MultiBlackScholes

__all__ = [
    "CEV",
    "CIR",
    "BlackScholes",
    "BrownianMotion",
    "LocalVolatility",
    "MultiBlackScholes",
    "OrnsteinUhlenbeck",
    "PseudoCEV",
]
