"""What all the rest relies on: errors, progress, versions, and how numbers are shown."""
