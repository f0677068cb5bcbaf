"""From a study as stated to the numbers that its runs need.

`plan.make_plan(settings)` checks everything, and returns a `Plan` with no default left open. Every later layer works
from that, and it is what workers receive.
"""
