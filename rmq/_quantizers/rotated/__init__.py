"""How the axes and the lines of a rotated product grid are chosen."""
