"""Walls from a scanning sonar, after Ribas, Ridao, Tardós and Neira."""
