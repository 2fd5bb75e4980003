"""What is the shadowing part of the response, and can it be believed?"""
