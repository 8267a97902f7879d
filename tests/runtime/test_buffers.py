import tracemalloc

from kermack.jit import kernel
from kermack.runtime.buffers import MOST_NUMBERS, new_buffers, numbers, reserve, triples


@kernel
def count_to(buffers, size):
    """Append one number at a time, and give the sum of the rows' first entries."""
    for i in range(size):
        reserve(buffers, 1, i + 1)
        numbers(buffers, 1)[i] = i
    total = 0.0
    for row in range(size // 3):
        total += triples(buffers, 1)[row, 0]
    return total


def test_a_buffer_keeps_its_numbers_as_it_grows_and_is_freed_with_its_table():
    assert count_to(new_buffers(2), 0) == 0
    assert not reserve(new_buffers(1), 0, MOST_NUMBERS + 1)
    tracemalloc.start()
    try:
        buffers = new_buffers(2)
        assert count_to(buffers, 300_000) == sum(range(0, 300_000, 3))
        held = tracemalloc.get_traced_memory()[0]
        del buffers
        assert held - tracemalloc.get_traced_memory()[0] >= 8 * 300_000
    finally:
        tracemalloc.stop()
