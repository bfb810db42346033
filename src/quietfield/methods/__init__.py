"""Methods: each is a frozen dataclass of options that turns a problem into an estimate."""
