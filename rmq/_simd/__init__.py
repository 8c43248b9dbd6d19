"""The C vector primitives, which `rmq._core` links and chooses among."""
