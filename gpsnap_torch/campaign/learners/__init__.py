"""What to try next and how good the result is: for short moves, for tours, and by the paper's protocol."""
