def import_blupf90() -> None:
    raise NotImplementedError
