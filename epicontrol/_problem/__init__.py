"""The problem as data: its expressions, its validation and its files."""
