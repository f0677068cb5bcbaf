"""The error for a failure that is not the input's fault."""


class RunError(RuntimeError):
    """The work could not go on: the cluster was lost, say, or the disk is full. Stored results are intact.

    Examples
    --------
    Running the study again continues it, so a script can try once more:

    >>> from dataclasses import replace
    >>> from pipeline import RunError, load_study, run
    >>> study = replace(load_study(), beta=[2.8], delta=[3e-4], samples=8)
    >>> try:
    ...     results = run(study, progress=False)
    ... except RunError:
    ...     results = run(study, progress=False)
    >>> results.complete
    True
    """
