"""A problem in SymPy: its optimality system, its formula for R0, and their typesetting."""
