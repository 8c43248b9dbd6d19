"""The distributions that `quantize` takes, as densities and as samples."""
