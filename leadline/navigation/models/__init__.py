"""What a sensor should read, and how a vehicle moves: each written once, for every estimator."""
