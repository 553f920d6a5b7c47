/* indexer [THREADS]
 *
 * Each thread puts four values into a shared hash table by compare-and-swap, probing upwards. From 12
 * threads on, they compete for slots. Prints SLOT:VALUE/WRITER for each slot in use. */
#include <stdbool.h>

#include "example.h"

enum { SLOTS = 128, VALUES_EACH = 4 };

static atomic_int table[SLOTS];
static int writer[SLOTS];

static bool claim(int id, int slot, int value) {
    int empty = 0;
    BeforeMA(id);
    bool claimed = atomic_compare_exchange_strong_explicit(&table[slot], &empty, value, memory_order_relaxed,
                                                           memory_order_relaxed);
    AfterMA(id);
    return claimed;
}

static void insert(int id) {
    for (int m = 1; m <= VALUES_EACH; m++) {
        int value = 11 * m + id - 1, slot = 7 * value % SLOTS;
        while (!claim(id, slot, value)) slot = (slot + 1) % SLOTS;
        writer[slot] = id;
    }
}

int main(int argc, char **argv) {
    int threads = size_argument(argc, argv, 1, 15, SLOTS / VALUES_EACH);
    initialize_trace("{}");
    run_threads(threads, insert);
    printf("table =");
    for (int slot = 0; slot < SLOTS; slot++) {
        if (writer[slot]) printf(" %d:%d/%d", slot, atomic_load(&table[slot]), writer[slot]);
    }
    printf("\n");
    return 0;
}
