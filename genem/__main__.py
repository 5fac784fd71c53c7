"""`python -m genem`."""

from genem._cli import run

if __name__ == "__main__":
    run()
