"""What follows a fit: stationarity, checks of a model, standard errors and the summary."""
