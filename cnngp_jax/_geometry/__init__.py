"""Sites, their order and their neighbours. Runs once, in NumPy float64."""
