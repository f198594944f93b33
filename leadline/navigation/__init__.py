"""The mathematics: arrays in, arrays out. A horizontal position is often the complex number north + i east."""
