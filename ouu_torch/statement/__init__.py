"""What users write about a domain and its equation, checked and put into one form. It holds no matrix."""
