"""``python -m stonesoup_hmd``: the same as the ``stonesoup-hmd`` command."""

if __name__ == "__main__":
    from .cli import main

    main()
