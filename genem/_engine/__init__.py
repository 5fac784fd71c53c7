"""EM for any model: the update, the loop around it, and the search over starts."""
