"""The `ekf` node and its stages."""
