"""`python -m gpsnap_torch`."""

from gpsnap_torch.cli.main import main

if __name__ == "__main__":
    main()
