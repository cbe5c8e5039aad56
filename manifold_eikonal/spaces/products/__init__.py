"""Products of spaces."""

from manifold_eikonal.spaces.products._product import Product, product
