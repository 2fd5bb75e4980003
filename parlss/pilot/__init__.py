"""What does a short run show of the model, before the work starts?"""
