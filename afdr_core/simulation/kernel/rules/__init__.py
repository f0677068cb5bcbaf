"""The learners and the safety filters in SIMD lanes. `afdr_core.controller` has the plain rules, and the theory."""
