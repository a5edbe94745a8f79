"""Arguments and exit codes."""


def main() -> None:
    from .demo import run_demo

    run_demo()
