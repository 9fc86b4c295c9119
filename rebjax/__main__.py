import sys

from rebjax.cli import main

sys.exit(main())
