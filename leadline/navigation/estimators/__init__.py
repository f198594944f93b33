"""The Kalman filter, the smoother, particles, robust losses and integrity. They know no sensor."""
