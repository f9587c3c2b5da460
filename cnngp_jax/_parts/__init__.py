"""From the options of a call to its independent models: one, or the two of a hurdle."""
