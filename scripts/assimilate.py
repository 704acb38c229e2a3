"""Run a filter, or a sweep of them. Installed, this is the command `scorefilter`."""

from scorefilter.app.cli import main

if __name__ == "__main__":
    main()
