"""How a model's coefficients depend on the time."""
