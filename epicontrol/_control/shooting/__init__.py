"""Single shooting, for models with many states: only the controls are variables, and every iterate is a real run."""
