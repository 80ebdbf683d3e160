"""What users hold: bounds, constraints, results and statuses."""
