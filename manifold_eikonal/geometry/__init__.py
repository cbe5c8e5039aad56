"""Manifolds, their domains and their differential geometry."""
