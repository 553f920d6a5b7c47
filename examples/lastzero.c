/* lastzero [WRITERS]
 *
 * Thread 1 searches an array from its end for a zero, while each other thread sets one element to its
 * left neighbour plus 1. */
#include "example.h"

static atomic_ulong a[MAX_THREADS];
static int writers, last_zero;

static void work(int id) {
    if (id == 1) {
        /* Nobody writes a[0], so the search ends. */
        for (last_zero = writers; load(id, &a[last_zero]) != 0;) last_zero--;
    } else {
        store(id, &a[id - 1], load(id, &a[id - 2]) + 1);
    }
}

int main(int argc, char **argv) {
    writers = size_argument(argc, argv, 1, 15, MAX_THREADS - 1);
    initialize_trace("{}");
    run_threads(writers + 1, work);
    printf("reader stopped at %d, a[1..%d] =", last_zero, writers);
    for (int index = 1; index <= writers; index++) printf(" %lu", atomic_load(&a[index]));
    printf("\n");
    return 0;
}
