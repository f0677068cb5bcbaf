"""From a study as stated to the numbers that its runs need."""
