"""The learners and the safety filter in SIMD lanes. `afdr_core.controller` has the plain rules, and the theory."""
