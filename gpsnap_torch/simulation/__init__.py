"""The simulated machine and its scoring. Only this package sees a true plant, and no learning code imports it."""
