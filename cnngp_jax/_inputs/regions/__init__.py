"""Which rows lie in which region, and how much of it they cover."""
