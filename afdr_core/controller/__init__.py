"""What runs on the device: the estimator, the learners and the safety filter, in plain NumPy.

`safe_controller.SafeController` is one whole step, from y to r. It forms the estimate, and hands that to
`adaptation.Adaptation`, which steps the `basis`, one of the `learners` and one of the `filters`, in that order.
`robustness.certify` is the public way to a filter's proof.
"""
