"""Optimal control by Radau collocation. `optimise.py` shows the method on one screen."""
