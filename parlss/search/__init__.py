"""Which parameters match the data, or make a mean least?"""
