"""Answers that share no code with hcov."""
