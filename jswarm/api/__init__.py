"""The entry points: arguments in, a Result out."""
