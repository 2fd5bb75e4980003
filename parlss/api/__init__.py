"""The functions that users call, and the keywords that they take."""
