"""Local minimizers, one a file, behind the interface in `interface`."""
