"""What every method shares: the check of a candidate by simulation, its costates, and the Solution."""
