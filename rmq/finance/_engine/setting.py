"""What a price depends on besides the contract."""

import dataclasses
from typing import Self

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import EulerModel
from rmq._quantizers.distributions import is_distribution
from rmq._quantizers.quantization import Quantization
from rmq._quantizers.start import fixed_state
from rmq._types import Array, Coefficient
from rmq.finance._engine.dynamics import Dynamics


@dataclasses.dataclass(frozen=True)
class Setting:
    model: EulerModel
    x0: Array
    rate: float | Coefficient | None  # None stands for the model's own

    @classmethod
    def checked(cls, model: EulerModel, x0: object, rate: float | Coefficient | None) -> Self:
        elsewhere = "Build a tree with MarginalQuantizer, and use price_on_tree."
        if is_distribution(x0) or isinstance(x0, Quantization):
            raise TypeError(f"x0 must be a known state, not a distribution. {elsewhere}")
        state = fixed_state(x0)
        if state.shape not in ((), (2,)):
            raise ValueError(
                f"x0 must be a number for one factor or a pair for two, not a vector of "
                f"{state.size}. Price several spots one by one. For more factors: {elsewhere}"
            )
        return cls(Coefficients(model).model, state, rate)

    def dynamics(self) -> Dynamics:
        rate = getattr(self.model, "rate", None) if self.rate is None else self.rate
        if rate is None:
            raise TypeError(
                "rate is needed, as the model has no attribute `rate`; 0 is no discount."
            )
        return Dynamics(self.model, self.x0, rate)
