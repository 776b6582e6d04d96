"""`python -m bigspatial` is the command line."""

from bigspatial.cli.main import main

if __name__ == "__main__":
    main(prog_name="bigspatial")
