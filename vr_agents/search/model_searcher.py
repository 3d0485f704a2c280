ModelSearcher = None
