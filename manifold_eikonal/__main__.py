import sys
from pathlib import Path

from manifold_eikonal.cli import main

if __name__ == "__main__":
    # Python has put the working folder first, where a stray file could pass for a library.
    sys.path[:1] = [entry for entry in sys.path[:1] if Path(entry) != Path.cwd()]
    main()
