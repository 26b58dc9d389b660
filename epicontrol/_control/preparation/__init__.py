"""Before any optimiser runs: the reformulated model, a scan of constant policies, scales and initial guesses."""
