"""`python -m manglecore` is the `manglecore` command."""

import sys

from manglecore.cli.main import main

sys.exit(main())
