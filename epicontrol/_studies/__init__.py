"""Studies: many solves or simulations of one problem."""
