"""Reproductions of published results. The only code that knows a disease by name."""
