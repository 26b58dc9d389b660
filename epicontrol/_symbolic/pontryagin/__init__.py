"""The conditions of the minimum principle."""
