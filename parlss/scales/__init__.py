"""On what scale is each variable measured, so that its units do not matter?"""
