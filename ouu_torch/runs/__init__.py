"""`estimate`, `minimize` and `compare`, with their budgets, results and stored formats."""
