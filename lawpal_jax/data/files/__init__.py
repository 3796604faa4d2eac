"""Turn a file, as people save it, into named columns of text."""
