"""`python -m dafw`."""

from dafw import main

if __name__ == "__main__":
    main()
