"""The kinds of fit. Each holds its own tensors, makes its member and saves itself."""
