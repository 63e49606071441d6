"""Which row of the position table belongs to which numbered picture."""

from corf_fast.formats.positions import Positions


def pair_rows(numbers: list[int], positions: Positions) -> list[int]:
    """The table's row for each of the pictures' rising `numbers`, or an error where that is in doubt."""
    count, labels = len(positions.metres), positions.labels
    # An index that merely counts the rows says nothing that their order does not.
    if labels and labels != list(range(min(labels[0], 1), min(labels[0], 1) + count)):
        by_label = _pair_by_label(numbers, labels)
        if by_label is not None:
            return by_label
        if labels != list(range(labels[0], labels[0] + count)):
            missing = sorted({*numbers} - {*labels})
            cause = (
                f"has no picture {missing[0]}" if missing else f"has {count} rows for {len(numbers)} pictures"
            )
            raise ValueError(f"{positions.path}: its index column {cause}; make the two agree")
    if count == len(numbers):
        return list(range(count))
    first = min(numbers[0], 1)
    if numbers[-1] - first + 1 == count:
        return [number - first for number in numbers]
    raise ValueError(
        f"{positions.path} has {count} positions, but there are {len(numbers)} pictures, "
        f"numbered {numbers[0]} to {numbers[-1]}"
    )


def _pair_by_label(numbers: list[int], labels: list[int]) -> list[int] | None:
    for shift in (0, 1):  # pandas counts from 0 beside pictures that count from 1.
        row_of = {label + shift: row for row, label in enumerate(labels)}
        if len(row_of) == len(labels) and row_of.keys() >= {*numbers} and max(row_of) == numbers[-1]:
            return [row_of[number] for number in numbers]
    return None
