"""How a `Model` guides the one search: as an evaluator, and under chance by paired lookahead."""
