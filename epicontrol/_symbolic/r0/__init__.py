"""R0 in closed form."""
