"""`compile_env`: a user's own `step`, rewritten a little so that numba can compile it."""
