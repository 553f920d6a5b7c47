/* fibonacci [ROUNDS]
 *
 * Two threads each add the other's variable to their own, round after round. Taking strict turns, they
 * compute Fibonacci numbers; any other order gives less. */
#include "example.h"

static atomic_ulong i = 1, j = 1;
static int rounds;

static void add(int id) {
    atomic_ulong *own = id == 1 ? &i : &j, *other = id == 1 ? &j : &i;
    for (int round = 0; round < rounds; round++) {
        unsigned long theirs = load(id, other);
        unsigned long mine = load(id, own);
        store(id, own, mine + theirs);
    }
}

int main(int argc, char **argv) {
    rounds = size_argument(argc, argv, 1, 25, 1000000000);
    initialize_trace("{}");
    run_threads(2, add);
    printf("i = %lu, j = %lu\n", atomic_load(&i), atomic_load(&j));
    return 0;
}
