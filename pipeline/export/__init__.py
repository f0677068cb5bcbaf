"""Write a certified design as C."""
