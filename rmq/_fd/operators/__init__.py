"""A diffusion's generator on a mesh, and the derivatives at the start."""
