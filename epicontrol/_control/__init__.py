"""Optimal control by Radau collocation. `optimise.py` holds the steps of the method."""
