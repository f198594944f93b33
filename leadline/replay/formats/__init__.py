"""Other tools' logs, recognised by their content."""
