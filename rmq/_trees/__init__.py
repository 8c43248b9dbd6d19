"""The tree, the kinds of step that it is made of, and its file format."""
