"""What is the slope by plain differences of long means?"""
