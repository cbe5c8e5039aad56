"""Spaces and data whose true distances are known, and what scores a result on them."""
