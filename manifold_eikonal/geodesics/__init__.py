"""Geodesics without a network: shooting, routing and shortening."""
