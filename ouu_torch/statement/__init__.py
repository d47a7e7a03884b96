"""What users write, checked and put into one form at the door. It holds no matrix and no cache."""
