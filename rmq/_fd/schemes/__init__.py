"""Time steps on a mesh."""
