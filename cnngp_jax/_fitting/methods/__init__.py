"""Three ways to fit, behind one interface."""
