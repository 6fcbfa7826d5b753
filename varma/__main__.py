"""`python -m varma` is the `varma` command."""

import sys

from varma.cli import main

sys.exit(main())
