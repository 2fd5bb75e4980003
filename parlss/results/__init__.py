"""What do the functions return, and how is it printed, drawn and stored?"""
