"""Export random designs, and close the loop around their C code with a hostile command and lost samples."""
