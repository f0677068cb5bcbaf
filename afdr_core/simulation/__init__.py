"""What is observed: samples, and the closed loop, once plain and once compiled."""
