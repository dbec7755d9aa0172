from zoma._names import import_launcher

import_launcher()

from launcher.cli import main  # noqa: E402

main()
