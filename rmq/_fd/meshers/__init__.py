"""Where a mesh's nodes lie."""
