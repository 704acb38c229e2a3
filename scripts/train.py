"""Train a denoiser. Installed, this is the command `scorefilter-train`."""

from scorefilter.app.train_cli import main

if __name__ == "__main__":
    main()
