/* philosophers [THREADS [MEALS]]
 *
 * Philosophers round a table look at both their chopsticks, and look again while both are taken. Then they
 * take them and put them back, with no lock. A clash is a meal begun with a neighbour's chopstick. */
#include "example.h"

static atomic_ulong chopsticks[MAX_THREADS];
static int seats, meals;
static struct tally {
    long meals, retries, clashes;
} tallies[MAX_THREADS];

static void dine(int id) {
    atomic_ulong *left = &chopsticks[id - 1], *right = &chopsticks[id % seats];
    struct tally tally = {0};
    while (tally.meals < meals) {
        unsigned long taken = load(id, left);
        taken += load(id, right);
        if (taken == 2) {
            tally.retries++;
            continue;
        }
        store(id, left, 1);
        store(id, right, 1);
        store(id, left, 0);
        store(id, right, 0);
        tally.clashes += taken;
        tally.meals++;
    }
    tallies[id - 1] = tally;
}

int main(int argc, char **argv) {
    seats = size_argument(argc, argv, 1, 16, MAX_THREADS);
    meals = size_argument(argc, argv, 2, 10, 1000000000);
    initialize_trace("{}");
    run_threads(seats, dine);
    struct tally all = {0};
    for (int seat = 0; seat < seats; seat++) {
        all.meals += tallies[seat].meals;
        all.retries += tallies[seat].retries;
        all.clashes += tallies[seat].clashes;
    }
    printf("meals = %ld, retries = %ld, clashes = %ld\n", all.meals, all.retries, all.clashes);
    return 0;
}
