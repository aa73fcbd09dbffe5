"""What a fit returns: the posterior, its predictions, diagnostics and file format."""
