"""Does a long brute force agree with a result?"""
