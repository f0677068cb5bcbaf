"""Where a results folder can be kept: on a file system, or in S3."""
