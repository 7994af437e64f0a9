"""Private machinery shared by every layer. Its public names are exported by `torchoptics` itself."""

__all__: list[str] = []
