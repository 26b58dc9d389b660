"""Policies that are more than curves: decisions, levels and limits on change, each reduced to problems of curves."""
