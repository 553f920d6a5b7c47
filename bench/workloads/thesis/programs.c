/* Compiled three times: with -DPLAIN, with -DLOGGED, and with neither. */
#include <irs.h>

#include "programs.h"

#if defined PLAIN
#define VARIANT plain
#define thread_reg(id) (void)(id)
#define BeforeMA(id) (void)(id)
#define AfterMA(id) (void)(id)
#elif defined LOGGED
#define VARIANT logged
#define AfterMA(id) (log_event(id), AfterMA(id))
#else
#define VARIANT marked
#endif

/* Makes each example's main static, by declaring it so first. */
static __attribute__((unused)) int fibonacci_main(int, char **), lastzero_main(int, char **),
    indexer_main(int, char **), philosophers_main(int, char **);
#define main fibonacci_main
#include "fibonacci.c"
#undef main
#define main lastzero_main
#include "lastzero.c"
#undef main
#define main indexer_main
#include "indexer.c"
#undef main
#define main philosophers_main
#include "philosophers.c"

enum { WRITERS = 15, INDEXERS = 15, SEATS = 16, ROUNDS_BEFORE_OVERFLOW = 40 };

static bool run_fibonacci(int count) {
    rounds = count;
    i = j = 1;
    run_threads(2, add);
    return count > ROUNDS_BEFORE_OVERFLOW || (i > (unsigned)count && j > (unsigned)count);
}

static void work_repeatedly(int id) {
    for (int round = 0; round < rounds; round++) work(id);
}

static bool run_lastzero(int count) {
    rounds = count, writers = WRITERS;
    memset(a, 0, (WRITERS + 1) * sizeof *a);
    run_threads(WRITERS + 1, work_repeatedly);
    bool right = a[0] == 0;
    for (int index = 1; index <= WRITERS; index++) right &= a[index] >= 1 && a[index] <= a[index - 1] + 1;
    return right;
}

/* Four events. */
static void take_out(int id) {
    for (int m = 1; m <= VALUES_EACH; m++) {
        int value = 11 * m + id - 1, slot = 7 * value % SLOTS;
        while (table[slot] != value || writer[slot] != id) slot = (slot + 1) % SLOTS;
        BeforeMA(id);
        writer[slot] = 0;
        atomic_store_explicit(&table[slot], 0, memory_order_release);
        AfterMA(id);
    }
}

static void insert_repeatedly(int id) {
    insert(id);
    for (int round = 1; round < rounds; round++) take_out(id), insert(id);
}

static bool run_indexer(int count) {
    rounds = count;
    memset(table, 0, sizeof table), memset(writer, 0, sizeof writer);
    run_threads(INDEXERS, insert_repeatedly);
    int used = 0;
    for (int slot = 0; slot < SLOTS; slot++) used += table[slot] && (table[slot] - writer[slot] + 1) % 11 == 0;
    return used == INDEXERS * VALUES_EACH;
}

static bool run_philosophers(int count) {
    meals = count, seats = SEATS;
    memset(tallies, 0, SEATS * sizeof *tallies);
    run_threads(SEATS, dine);
    bool right = true;
    for (int seat = 0; seat < SEATS; seat++) right &= tallies[seat].meals == count && chopsticks[seat] == 0;
    return right;
}

const struct program VARIANT[PROGRAMS] = {
    {"fibonacci", 2, run_fibonacci},
    {"lastzero", WRITERS + 1, run_lastzero},
    {"indexer", INDEXERS, run_indexer},
    {"philosophers", SEATS, run_philosophers},
};
