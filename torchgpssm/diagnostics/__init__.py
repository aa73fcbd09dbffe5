"""How good a fit is: validation on new data, and the summary of the fit itself."""
