"""What has the user written, and how is it advanced and differentiated?"""
