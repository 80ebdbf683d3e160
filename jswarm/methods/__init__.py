"""The global methods, as pure steps."""
