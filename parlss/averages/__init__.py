"""What is the mean of a series in time, and its error?"""
