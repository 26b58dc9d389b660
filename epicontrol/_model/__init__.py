"""The compiled model: CasADi expressions and functions made from a problem."""
