"""Training a field: settings, samples, losses, and the Lightning run."""
