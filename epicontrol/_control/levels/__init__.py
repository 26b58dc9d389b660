"""Controls that take only a few levels."""
