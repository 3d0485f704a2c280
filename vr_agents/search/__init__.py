"""One tree search. `UCT` and `Rollout` are settings of it."""
