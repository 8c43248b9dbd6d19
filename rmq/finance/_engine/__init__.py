"""How `price` reaches a tolerance. Only `rmq.finance` imports it."""
