"""Ising models, with states -1 and +1."""
