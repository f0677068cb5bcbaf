"""The error for a failure that is not the input's fault."""


class RunError(RuntimeError):
    """The work could not go on: the cluster was lost, say, or the disk is full. Stored results are intact."""
