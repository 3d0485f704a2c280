"""Planning with continuous actions: Part-MCTS and KR-UCT."""
