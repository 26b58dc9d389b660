"""Expressions and passages as text, LaTeX and MathML."""
