"""The flow diagram: a graph read from the problem, its captions, a layered layout, and the drawing."""
