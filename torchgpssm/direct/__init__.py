"""A filter's likelihood over named parameters: its optimum, its curvature, and draws."""
