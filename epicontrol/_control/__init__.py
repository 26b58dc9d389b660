"""Optimal control. `optimise.py` shows the method, and each of its steps is a folder.

Imports run down this list: search, refinement and shooting, transcription, verification, preparation.
"""
