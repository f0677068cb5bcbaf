"""What all the rest relies on.

Write a user's file with `atomic.write_atomically`, or several with `write_together`. Say anything that is not a result
with `progress.note`. Format numbers with `display`, which rounds a limit down and a bound up. Raise `errors.RunError`
for a failure that is not the input's fault.
"""
