available: list[str]
chosen: str
