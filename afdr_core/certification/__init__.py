"""Put a study's loops through the trusted core: keep its results, show progress, and warn."""
