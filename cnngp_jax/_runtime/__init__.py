"""Threads, compiler options, random numbers and shared checks. It knows nothing of the model."""
