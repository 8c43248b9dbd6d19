"""Ready-made models. Each is a frozen, keyword-only dataclass that may be subclassed."""

from rmq.models._one_factor import BlackScholes, BrownianMotion, OrnsteinUhlenbeck, PseudoCEV

__all__ = ["BlackScholes", "BrownianMotion", "OrnsteinUhlenbeck", "PseudoCEV"]
