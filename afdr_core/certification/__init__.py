"""Put a study's loops through the trusted core: keep its results, show progress, and warn.

`proofs.peak_certificate` and `proofs.energy_certificate` take a `LoopSet` and return a `Certificate`. Call them through
a filter's `certify`. Work that is done for each plant goes through `many_plants.over_plants`, which may send it to a
cluster and keep it on disk. `model_error` and the search in `tolerance_box` prove nothing.
"""
