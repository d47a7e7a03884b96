"""`estimate`, `minimize` and `compare`: one call of a user, with its budget, its result and its stored state."""
