"""Gets named arrays or text out of a file or a container, with its gaps kept as NaN."""
