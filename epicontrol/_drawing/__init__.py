"""Figures from plain tables. Nothing here imports a result class, so any result can call it."""
