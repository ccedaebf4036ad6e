"""From a file to `Events`: bytes, then rows, then named columns of text, then times and stays."""
