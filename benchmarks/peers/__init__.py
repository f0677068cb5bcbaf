"""The same runs, as a user would write them without afdr. Each returns (std_before, std_after) per arm."""
