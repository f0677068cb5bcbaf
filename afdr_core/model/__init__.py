"""What is controlled: the loop M, the families of Δ around it, and the disturbance."""
