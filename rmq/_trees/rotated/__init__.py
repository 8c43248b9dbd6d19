"""Product grids of three factors or more, along axes that are rotated against the factors."""
