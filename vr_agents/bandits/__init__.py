"""Learners for k-armed bandits: gradient bandits, the Antithetic-Arm Bandit, and yardsticks."""
