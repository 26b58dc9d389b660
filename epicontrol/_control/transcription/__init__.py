"""Radau collocation: the problem on one mesh as a nonlinear program, and its solution by IPOPT."""
