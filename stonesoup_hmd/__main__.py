"""``python -m stonesoup_hmd``: reproduce the paper, and compare the fusion rules."""

if __name__ == "__main__":
    from .cli import main

    main()
