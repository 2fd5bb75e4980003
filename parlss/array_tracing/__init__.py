"""What does a large model compute, taken an array at a time?"""
