"""The dense graph of a box of up to three dimensions."""

from manifold_eikonal.spaces.charts.lattice._graph import ChartGraph, LatticeGraph
