"""Means, medians, clusters and principal components, as scikit-learn estimators."""

from manifold_eikonal.statistics._baselines import ambient_kmeans, chart_kmeans, log_exp_mean
from manifold_eikonal.statistics._centres import FrechetMean, GeometricMedian
from manifold_eikonal.statistics._dataset import Dataset
from manifold_eikonal.statistics._isomap import Isomap
from manifold_eikonal.statistics._kmeans import KMeans
from manifold_eikonal.statistics._pca import TangentPCA

__all__ = [
    "FrechetMean",
    "FrechetRegression",
    "GeometricMedian",
    "Isomap",
    "KMeans",
    "TangentPCA",
    "ambient_kmeans",
    "chart_kmeans",
    "log_exp_mean",
]
from manifold_eikonal.statistics._regression import FrechetRegression
