"""What to try next and what the trials say. A learner's state follows from the results so far alone."""
