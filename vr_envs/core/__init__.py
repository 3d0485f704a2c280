"""What every game shares: chance, the game contract, the kernel, and our env classes."""
