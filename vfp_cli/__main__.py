"""`python -m vfp_cli` is `vfp`."""

from vfp_cli.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
