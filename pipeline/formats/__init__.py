"""Readers of file formats. They know nothing of studies, and nothing in a file is unpickled or evaluated."""
