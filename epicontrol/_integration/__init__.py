"""Integration in time, for simulation, adjoints, fitting, analysis and the master equation.

Failure is a status in the result. Nothing here changes the state of the process, so threads may share it.
"""
