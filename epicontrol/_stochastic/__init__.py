"""The same flows as a jump process: each moves one head at a time."""
