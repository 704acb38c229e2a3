"""`python -m scorefilter`: the command, for an environment whose scripts are not on the PATH."""

from scorefilter.app.cli import main

if __name__ == "__main__":
    main()
