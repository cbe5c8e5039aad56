"""What users store: opening records of any version, and pickling objects as records."""

from manifold_eikonal.formats._old_pickles import install_pickling
from manifold_eikonal.formats._pickles import unpickle
from manifold_eikonal.formats._upgrade import upgrade
