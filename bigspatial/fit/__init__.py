"""What is the same for every model: preparing the data, `Fit`, `Posterior` and their store."""
