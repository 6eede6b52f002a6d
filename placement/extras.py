"""The error for a feature whose optional dependency is not installed."""


class MissingExtraError(ImportError):
    """Says which extra a feature needs, and how to install it."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(feature, extra)
        self.feature = feature
        self.extra = extra

    def __str__(self) -> str:
        return (
            f"{self.feature} needs the '{self.extra}' extra: "
            f'run pip install ".[{self.extra}]" in a checkout of Chainloom'
        )
