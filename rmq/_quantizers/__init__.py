"""The methods that find grids."""
