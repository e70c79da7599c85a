import sys

from ctebd.cli import main

sys.exit(main())
