"""Minimizers for thousands of descents at once, whose every step does the same work."""
