"""The methods that the paper compares with."""

from manifold_eikonal.geodesics import spline_path
from manifold_eikonal.statistics import ambient_kmeans, chart_kmeans, log_exp_mean

__all__ = ["ambient_kmeans", "chart_kmeans", "log_exp_mean", "spline_path"]
