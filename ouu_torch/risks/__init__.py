"""Risk measures: what makes one number of a random loss, or of the function in a constraint."""
