"""The operator contract, and the built-in operators that adapt streams to the navigation mathematics."""
