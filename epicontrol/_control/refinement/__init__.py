"""From a coarse collocation solution to an accurate one: error estimates, mesh refinement, and switching structure."""
