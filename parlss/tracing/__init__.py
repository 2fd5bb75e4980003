"""What does a Python function compute? From it to a graph, its derivatives and kernels."""
