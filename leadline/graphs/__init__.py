"""Graph files: reading, validating and running them."""
