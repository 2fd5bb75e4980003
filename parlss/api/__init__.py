"""What can a user call?"""
