"""Means, medians, clusters and principal components, as scikit-learn estimators."""
