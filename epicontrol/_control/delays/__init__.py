"""Optimal control with constant delays."""
