"""What runs on the device: the estimator, the learners and the safety filter."""
