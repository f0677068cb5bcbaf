"""Files that users write, read into a `Study`, with errors that name the file, the line and the fix."""
