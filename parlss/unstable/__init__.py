"""What does shadowing miss?"""
