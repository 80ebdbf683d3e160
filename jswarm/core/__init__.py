"""What every method and driver shares."""
