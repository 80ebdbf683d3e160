"""Tracing a function into a program, and reading, auditing and rewriting that trace."""
