from typing import Any

def instruction_sets() -> tuple[str, ...]: ...
def run(
    instructions: str,
    is_single: bool,
    loss: int,
    parameter: float,
    is_masked: bool,
    n_rows: int,
    appends_h: bool,
    first_of_F: int,
    arrays: dict[str, Any],  # by their names in c/job.h
    /,
) -> float: ...
