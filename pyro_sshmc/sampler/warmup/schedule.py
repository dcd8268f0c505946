"""When warm-up retunes, and how long its trajectories may be."""

FIRST_WINDOW, GROWTH = 10, 1.5


def window_ends(warmup_steps: int) -> list[int]:
    """Short windows first, to leave a poor start quickly. The last tenth tunes the step size alone."""
    last = warmup_steps - max(FIRST_WINDOW, warmup_steps // 10)
    ends, size = [0], float(FIRST_WINDOW)
    while ends[-1] + size * (1 + GROWTH) <= last:
        ends.append(ends[-1] + round(size))
        size *= GROWTH
    return [*ends[1:], last] if last >= FIRST_WINDOW else []


def look_around_at(warmup_steps: int) -> int | None:
    """The end of the first window by which a chain should have reached a mode."""
    return next((end for end in window_ends(warmup_steps)[:-1] if end >= max(40, warmup_steps // 20)), None)


def depth_limit(iteration: int, warmup_steps: int, max_depth: int) -> int:
    """Long trajectories under an untuned mass buy less than the next window's mass does."""
    return min(
        max_depth, 5 if iteration < warmup_steps // 20 else 7 if iteration < warmup_steps // 5 else max_depth
    )
