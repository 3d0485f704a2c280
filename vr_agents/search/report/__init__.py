"""What a search shows of its reasons: the statistic that decided, the tree, and their pictures."""
