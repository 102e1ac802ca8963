def reml() -> None:
    raise NotImplementedError
