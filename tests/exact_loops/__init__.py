"""Draw loops near the edge of stability, and judge them in 200-digit arithmetic, with none of afdr's code."""
