"""The search over initial guesses and fallbacks. It works with any `Method` of finding a candidate policy."""
