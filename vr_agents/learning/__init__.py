"""`learn`: a policy and a value from any env's simulator."""
