"""The problem that a user states: the loop, the plants that it may meet, and the disturbance.

`interconnection.interconnect` builds the loop, and `true_plants.validated` makes a `LoopSet` of it, with one loop for
each plant. That is what the proofs and the simulators take. The other modules each have public settings, such as
`Disturbance` or `Actuator`, and a function that checks them against a loop.
"""
