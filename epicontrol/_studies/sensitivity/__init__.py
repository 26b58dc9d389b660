"""Global sensitivity: how an outcome depends on parameters that vary together over their ranges."""
