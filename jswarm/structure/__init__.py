"""What a fit can use of its model: linear parameters, components, periods and fine scales."""
