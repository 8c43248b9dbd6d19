"""Models, and the schemes that turn them into step laws."""
