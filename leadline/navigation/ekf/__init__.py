"""The extended Kalman filter: its growing state, motion models and trail of past positions."""
