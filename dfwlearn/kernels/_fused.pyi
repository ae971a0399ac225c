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
def second_moments(instructions: str, arrays: dict[str, Any], /) -> None: ...
def transposed_product(instructions: str, arrays: dict[str, Any], /) -> None: ...
def factor_blocks(instructions: str, arrays: dict[str, Any], /) -> None: ...
def solve_blocks(instructions: str, arrays: dict[str, Any], /) -> None: ...
def sweep(
    instructions: str,
    result: Any,
    factors: list[float],
    terms: list[Any],
    others: list[Any],
    start: int,
    stop: int,
    /,
) -> list[float]: ...
