"""The public classes that the functions return, with their text, plots and files."""
