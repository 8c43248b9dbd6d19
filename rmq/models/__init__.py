"""Ready-made models. Each is a frozen, keyword-only dataclass that may be subclassed."""

from rmq.models._one_factor import BlackScholes, BrownianMotion, OrnsteinUhlenbeck, PseudoCEV
from rmq.models._several_factors import MultiBlackScholes

__all__ = ["BlackScholes", "BrownianMotion", "MultiBlackScholes", "OrnsteinUhlenbeck", "PseudoCEV"]
