"""What every game shares: chance, the game contract, cloning and the env adapters."""
