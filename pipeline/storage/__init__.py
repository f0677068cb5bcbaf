"""The results folder: its format, and how it is read and written."""
